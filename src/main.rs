//! The one binary.

mod arguments;
mod demo;
mod inputs;
mod servers;
mod sql;
mod stores;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use pacflight::Counted;
use pacflight::client_error;
use pacflight::terminal::printable;
use pacflight_client::Error;

use arguments::{Arguments, Command};

#[global_allocator]
static ALLOCATOR: Counted<mimalloc::MiMalloc> = Counted(mimalloc::MiMalloc);

fn main() -> ExitCode {
    let matches = Arguments::command().get_matches();
    let command =
        Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    // A panic's message may quote a row, so only its place is shown.
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        if tracing::dispatcher::has_been_set() {
            tracing::error!(place, "a task panicked")
        } else {
            eprintln!("a task panicked at {place}")
        }
    }));
    let own_matches = matches.subcommand().map_or(&matches, |(_, own)| own);
    let run = async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Sql(arguments) => sql::run(arguments, own_matches).await,
            Command::Scheduler(arguments) => {
                servers::scheduler(*arguments).await.map_err(client_error)
            }
            Command::Executor(arguments) => {
                servers::executor(arguments).await.map_err(client_error)
            }
            Command::Backup(arguments) => stores::backup(arguments, own_matches).await,
            Command::Restore(arguments) => stores::restore(arguments).await.map_err(client_error),
            Command::ResetAdminPassword(arguments) => {
                stores::reset_admin_password(arguments).await.map_err(client_error)
            }
        }
    };
    let result = pacflight::runtime()
        .map_err(|error| Error::Failed(format!("cannot start: {error}")))
        .and_then(|runtime| {
            let result = runtime.block_on(run);
            runtime.shutdown_timeout(std::time::Duration::from_secs(1));
            result
        });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(refusal @ Error::Refused { .. }) => {
            eprintln!("{}", printable(&refusal.to_string()));
            ExitCode::from(3)
        }
        Err(error) => {
            eprintln!("error: {}", printable(&error.to_string()));
            ExitCode::FAILURE
        }
    }
}
