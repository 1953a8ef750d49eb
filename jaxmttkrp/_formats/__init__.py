"""The storage formats of HB-CSF, as host arrays with no padding."""
