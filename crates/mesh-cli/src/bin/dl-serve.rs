//! `dl-serve`: runs a service file of dripline-python with the stock modules.

fn main() -> std::process::ExitCode {
    dl_serve::Modules::stock().main()
}
