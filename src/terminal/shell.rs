//! The interactive shell.

use std::path::PathBuf;

use clap::ValueEnum;
use pacflight_client::Error;
use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{CompletionType, Config, Editor};

use super::completion::Completion;
use super::{Connection, OutputFormat, Printer, split};

const HELP: &str = "\
End a statement with a semicolon. Tab completes, and Ctrl-C cancels.
  \\d             list the tables
  \\d TABLE       list a table's columns, and which are protected
  \\format NAME   print as table, csv or json
  \\timing        switch timing off or on
  \\q             quit
  SHOW PRIVACY;  SHOW BUDGET;  EXPLAIN PRIVACY SELECT ...;  SET pac_stddev = true;";

const LIST_TABLES: &str =
    "SELECT table_name, table_type, privacy_unit FROM information_schema.tables ORDER BY 1";

fn history_file() -> Option<PathBuf> {
    std::env::var_os("PACFLIGHT_HISTORY")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".pacflight_history")))
}

/// The statement that a backslash command stands for, if it stands for one.
fn command(line: &str, printer: &mut Printer) -> Result<Option<String>, String> {
    let (name, argument) = line
        .trim_end_matches(';')
        .split_once(' ')
        .map_or((line.trim_end_matches(';'), ""), |(name, argument)| (name, argument.trim()));
    match (name, argument) {
        ("\\d" | "\\dt", "") => return Ok(Some(LIST_TABLES.into())),
        ("\\d", table) => {
            let table = if table.starts_with('"') {
                table.trim_matches('"').to_owned()
            } else {
                table.to_lowercase()
            }
            .replace('\'', "''");
            return Ok(Some(format!(
                "SELECT column_name, data_type, is_protected FROM information_schema.columns \
                 WHERE table_name = '{table}' ORDER BY ordinal_position"
            )));
        }
        ("\\format", format) => {
            printer.format = OutputFormat::from_str(format, false)
                .map_err(|_| "the formats are table, csv and json")?
        }
        ("\\timing", _) => printer.timing = !printer.timing,
        ("\\?" | "\\h" | "help", _) => eprintln!("{HELP}"),
        _ => return Err(format!("there is no command {name}; \\? lists them")),
    }
    Ok(None)
}

/// Runs statements until one fails or Ctrl-C is pressed. Returns whether tables may have changed.
async fn run_all(connection: &dyn Connection, printer: &Printer, statements: &[&str]) -> bool {
    for sql in statements {
        let result = tokio::select! {
            result = printer.run(connection, sql) => result,
            _ = tokio::signal::ctrl_c() => Err(Error::Failed("the query was cancelled".into())),
        };
        match result {
            Ok(()) => continue,
            Err(refusal @ Error::Refused { .. }) => {
                eprintln!("{}", super::printable(&refusal.to_string()))
            }
            Err(error) => eprintln!("error: {}", super::printable(&error.to_string())),
        }
        break;
    }
    statements
        .iter()
        .any(|sql| ["create", "drop"].iter().any(|verb| sql.to_lowercase().starts_with(verb)))
}

/// Reads and runs statements until the user quits. It blocks its thread while it waits for input.
pub async fn shell(connection: &dyn Connection, format: OutputFormat) -> Result<(), Error> {
    let failed = |error: ReadlineError| Error::Failed(format!("cannot use the terminal: {error}"));
    let mut editor = Editor::<Completion, DefaultHistory>::with_config(
        Config::builder().completion_type(CompletionType::List).build(),
    )
    .map_err(failed)?;
    editor.set_helper(Some(Completion::of(connection).await));
    // The shell works without its history.
    let history = history_file().inspect(|file| drop(editor.load_history(file)));
    let mut printer = Printer { format, timing: true };
    let mut text = String::new();
    eprintln!("pacflight {}. \\? gives help, and \\q quits.", env!("CARGO_PKG_VERSION"));
    let mut last_format = None;
    loop {
        if last_format.replace(printer.format) != Some(printer.format) {
            // The shell works without them.
            drop(printer.choose_error_bars(connection).await);
        }
        let line =
            match editor.readline(if text.is_empty() { "pacflight> " } else { "       ... " }) {
                Ok(line) => line,
                Err(ReadlineError::Interrupted) => {
                    text.clear();
                    continue;
                }
                Err(ReadlineError::Eof) => return Ok(()),
                Err(error) => return Err(failed(error)),
            };
        let word = line.trim().trim_end_matches(';');
        if word == "\\q" || (text.is_empty() && matches!(word, "quit" | "exit")) {
            return Ok(());
        }
        let is_command = text.is_empty() && (word.starts_with('\\') || word == "help");
        text = if text.is_empty() { line.clone() } else { format!("{text}\n{line}") };
        if !is_command && split(&text).unfinished.is_some() {
            continue;
        }
        let entered = std::mem::take(&mut text);
        let may_hold_secret =
            ["password", "options"].iter().any(|word| entered.to_lowercase().contains(word));
        if !may_hold_secret && editor.add_history_entry(&entered).unwrap_or(false) {
            history.iter().for_each(|file| drop(editor.append_history(file)));
        }
        let sql = match is_command.then(|| command(word, &mut printer)) {
            None => entered,
            Some(Ok(sql)) => sql.unwrap_or_default(),
            Some(Err(message)) => {
                eprintln!("error: {message}");
                continue;
            }
        };
        if run_all(connection, &printer, &split(&sql).all().collect::<Vec<_>>()).await {
            editor.set_helper(Some(Completion::of(connection).await));
        }
    }
}
