//! `blindwall-gateway`.

fn main() -> std::process::ExitCode {
    blindwall_gateway::main()
}
