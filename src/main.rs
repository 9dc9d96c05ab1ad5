//! The `fluidlb` binary.

fn main() -> std::process::ExitCode {
    fluidlb::cli::main()
}
