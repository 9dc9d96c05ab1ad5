//! The `-f` flag: manifests, as kubectl takes them.
