//! `accache demo`: a sample backend behind a slow link, with a cache in front.

mod tour;

use std::time::Duration;

use anyhow::Context;

use super::interruption::interruption;
use crate::bench::link;
use crate::config::{Config, Source};
use crate::server::Server;
use crate::store::{Binaries, Cluster, Home};

const ROUND_TRIP: Duration = Duration::from_millis(20);

pub async fn run(tour_only: bool) -> anyhow::Result<()> {
    let interruption = interruption()?;
    let binaries = Binaries::find(None, None)?;
    let folder = tempfile::Builder::new().prefix("accache-demo-").tempdir()?;
    // When we run as root, the clusters run as another user, who must be able to reach their
    // folders inside this one.
    std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o711))?;
    let home = Home::claim(&folder.path().join("backend"))?;
    let (mut backend, mut server) = (None, None);
    let demo = async {
        println!("Starting PostgreSQL {} with a generated film database ...", binaries.major);
        let settings = ["wal_level=logical", "shared_buffers=128MB"].map(String::from);
        let backend = backend.insert(home.start(&binaries, &settings).await?);
        populate(backend).await.context("cannot create the film database")?;
        let socket =
            backend.socket_folder().join(format!(".s.PGSQL.{}", backend.address("").host().port));
        let link = link::start(socket, ROUND_TRIP / 2, link::RoundTrips::default()).await?;
        let direct = format!("postgres://demo@{link}/films");
        let text = format!(
            "listen = \"{}\"\nmonitor.listen = \"{}\"\n{}",
            listen_address(6432),
            listen_address(9432),
            include_str!("../../../cachegroups/films.toml")
        );
        let source = Source { path: folder.path().join("films.toml"), text };
        let server: &Server =
            server.insert(Server::start(Config::from_source(&source, Some(direct.clone()))?)?);
        let proxied = format!("postgres://demo@{}/films", server.address()?);
        let show = async {
            tour::run(&server.proxy.cache, &proxied, &direct, ROUND_TRIP).await?;
            if !tour_only {
                println!(
                    "\nTry it yourself, with \\timing on. Ctrl-C here stops and removes everything.\n"
                );
                println!(
                    "  psql {proxied}    # through the cache\n  psql {direct}    # without it\n"
                );
                println!(
                    "  SELECT title, year FROM film WHERE director_id = 7;\n  EXPLAIN CACHE SELECT * FROM film WHERE year = 1999;\n  SHOW CACHE STATUS;"
                );
                if let Some(monitor) = server.monitor {
                    println!("\nThe dashboard is at http://{monitor}/");
                }
                std::future::pending::<()>().await;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            result = show => result,
            () = server.accept() => Ok(()),
        }
    };
    let result = tokio::select! {
        result = demo => result,
        () = interruption => Ok(()),
    };
    if let Some(server) = server {
        server.stop().await;
    }
    if let Some(backend) = backend {
        backend.stop().await;
    }
    result
}

/// A loopback address with `port` if that is free, and otherwise with any port.
fn listen_address(port: u16) -> String {
    let is_free = std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
    format!("127.0.0.1:{}", if is_free { port } else { 0 })
}

async fn populate(backend: &Cluster) -> anyhow::Result<()> {
    let mut owner = backend.open_database("films", "demo").await?;
    owner.query(include_str!("../../../sql/films.sql")).await.map(drop)
}
