"""Child processes that never outlive their run, for executables and Python functions alike."""
