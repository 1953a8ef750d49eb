"""From a tensor to a schedule: the choice of a back end, and the steps of a build."""
