//! `pacflight sql`.

use std::io::{IsTerminal, Read};
use std::path::Path;

use clap::ArgMatches;
use clap::parser::ValueSource;
use pac_engine::Config;
use pacflight::terminal::{Connection, OutputFormat, Printer, shell, split};
use pacflight::{Embedded, client_error};
use pacflight_client::Error;

use crate::arguments::SqlArgs;
use crate::inputs;

/// `matches` tells flags from variables, and has the order of -c and -f.
pub async fn run(arguments: SqlArgs, matches: &ArgMatches) -> Result<(), Error> {
    let is_flag = |name: &str| matches.value_source(name) == Some(ValueSource::CommandLine);
    // A flag outranks a variable, so only two flags can conflict.
    let url = arguments.remote.url.as_ref().filter(|_| is_flag("url") || !is_flag("data_dir"));
    let misplaced = if url.is_some() {
        ["data_dir", "warehouse", "memory_limit"].as_slice()
    } else {
        &["user", "ca"]
    };
    if let Some(name) = misplaced.iter().find(|name| is_flag(name)) {
        let message = format!(
            "--{} {} --url\n",
            name.replace('_', "-"),
            if url.is_some() { "cannot be used with" } else { "needs" }
        );
        clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, message).exit();
    }
    let scripts = scripts(&arguments, matches)?;
    let Some(url) = url else {
        let mut config = arguments
            .data_dir
            .as_deref()
            .map_or_else(Config::in_memory, Config::in_folder)
            .map_err(client_error)?;
        config.warehouse = arguments.storage.warehouse.or(config.warehouse);
        config.memory_limit = arguments.storage.memory.limit();
        return work(&Embedded::open(config).await?, scripts, arguments.format).await;
    };
    let client = arguments.remote.connect(url).await?;
    let result = work(&client, scripts, arguments.format).await;
    // A session that cannot be closed expires.
    drop(tokio::time::timeout(std::time::Duration::from_secs(2), client.close()).await);
    result
}

/// The texts of -c and -f in the order given. `None` asks for the shell.
fn scripts(arguments: &SqlArgs, matches: &ArgMatches) -> Result<Option<Vec<String>>, Error> {
    let positions = |name| matches.indices_of(name).into_iter().flatten();
    let mut texts: Vec<(usize, String)> =
        positions("command").zip(arguments.command.iter().cloned()).collect();
    for (position, file) in positions("file").zip(&arguments.file) {
        texts.push((position, read_script(file)?));
    }
    if texts.is_empty() {
        return (!std::io::stdin().is_terminal())
            .then(|| Ok(vec![read_script(Path::new("-"))?]))
            .transpose();
    }
    texts.sort();
    Ok(Some(texts.into_iter().map(|(_, text)| text).collect()))
}

fn read_script(file: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    match file.to_str() {
        Some("-") => drop(
            std::io::stdin()
                .read_to_end(&mut bytes)
                .map_err(|error| Error::Failed(format!("cannot read standard input: {error}")))?,
        ),
        _ => bytes = inputs::read(file).map_err(client_error)?,
    }
    match encoding_rs::UTF_8.decode(&bytes) {
        (text, _, false) => Ok(text.into_owned()),
        _ => Err(Error::Failed(format!("cannot read {}: it is not UTF-8 text", file.display()))),
    }
}

/// Runs the scripts until a statement fails, or the shell if there are none.
async fn work(
    connection: &dyn Connection,
    scripts: Option<Vec<String>>,
    format: OutputFormat,
) -> Result<(), Error> {
    let Some(scripts) = scripts else { return shell(connection, format).await };
    let printer = Printer { format, timing: false };
    let interruption = inputs::interruption();
    let run_all = async {
        if format == OutputFormat::Table {
            // If the server is in trouble, the user's own statement will say so.
            drop(printer.choose_error_bars(connection).await);
        }
        for sql in scripts.iter().flat_map(|script| split(script).all()) {
            printer.run(connection, sql).await?;
        }
        Ok(())
    };
    tokio::select! {
        result = run_all => result,
        () = interruption => Err(Error::Failed("the query was cancelled".into())),
    }
}
