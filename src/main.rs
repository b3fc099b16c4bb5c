fn main() -> std::process::ExitCode {
    melrelay::internals::main()
}
