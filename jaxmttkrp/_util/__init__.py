"""Small tools that know nothing of tensors: checks, threads, sorting and free memory."""
