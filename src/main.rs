fn main() -> std::process::ExitCode {
    (honeyctl::cli::main() as u8).into()
}
