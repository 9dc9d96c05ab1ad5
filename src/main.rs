//! The `fluidlb` binary.

/// It gives freed memory back to the kernel, without a system call for each large buffer.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    fluidlb::cli::main()
}
