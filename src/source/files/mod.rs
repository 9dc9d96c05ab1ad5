//! Telemetry read from files, folders, archives and standard input.
