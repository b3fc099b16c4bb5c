//! `melrelay run`

use std::path::{Path, PathBuf};

use super::{
    Exit, block_on,
    logging::Logging,
    signals::{Order, Signals},
};
use crate::{Relay, RouteFile};

/// Run the relay
///
/// SIGHUP reloads the route file with no request lost; a file with errors changes nothing.
/// SIGTERM or Ctrl-C answers the requests in hand and then closes the connections.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  melrelay run plant.toml\n  melrelay run plant.toml -v      show each request")]
pub(super) struct Arguments {
    /// The route file
    file: PathBuf,
    #[command(flatten)]
    logging: Logging,
}

pub(super) fn main(arguments: &Arguments) -> Result<(), Exit> {
    let file = RouteFile::load(&arguments.file)?;
    let _log = arguments.logging.start();
    block_on(file.threads, serve(&arguments.file, file))
}

async fn serve(path: &Path, file: RouteFile) -> Result<(), Exit> {
    let (mut signals, threads) = (Signals::listen()?, file.threads);
    warn_of_hazards(&file);
    let mut relay = Relay::start(&file).await?;
    tracing::info!("{} is running", file.name);
    drop(file);
    loop {
        tokio::select! {
            () = relay.broken() => return Err(Exit::failure("a task of the relay has panicked; it stops so that it can be restarted")),
            order = signals.next() => match order {
                Order::Reload => match reload(&mut relay, path, threads).await {
                    Ok(()) => tracing::info!("reloaded {}", path.display()),
                    Err(why) => tracing::error!("the reload failed, and nothing has changed:\n{why}"),
                },
                Order::Stop => break,
            },
        }
    }
    tracing::info!("stopping once the requests in hand are answered");
    let second_order = async { while signals.next().await != Order::Stop {} };
    tokio::select! {
        () = relay.stop() => tracing::info!("stopped"),
        () = second_order => tracing::warn!("stopped at once"),
    }
    Ok(())
}

async fn reload(relay: &mut Relay, path: &Path, threads: usize) -> Result<(), Box<dyn std::error::Error>> {
    // A large file takes a while to read, and requests go on meanwhile.
    let path = path.to_owned();
    let file = tokio::task::spawn_blocking(move || RouteFile::load(path)).await??;
    relay.reload(&file).await?;
    warn_of_hazards(&file);
    if file.threads != threads {
        tracing::warn!("`threads` changes only with a restart");
    }
    Ok(())
}

fn warn_of_hazards(file: &RouteFile) {
    for warning in file.warnings() {
        tracing::warn!("{warning}");
    }
}
