//! One file over one quinn stream, with the disk's work on a thread of its own, as ours has it.
//!
//! quinn-file receive CONTROLLER HOST FOLDER             prints its port
//! quinn-file send CONTROLLER HOST:PORT FOLDER FILE      prints its seconds

use std::fs::{self, File};
use std::io::{BufWriter, Read, Write};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, thread};

use bytes::Bytes;
use quinn::congestion::{BbrConfig, CubicConfig};
use quinn::rustls::{pki_types::PrivatePkcs8KeyDer, RootCertStore};
use quinn::{ClientConfig, Endpoint, EndpointConfig, ServerConfig, TokioRuntime, TransportConfig};
use tokio::sync::mpsc;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

const NAME: &str = "localhost";
const DATAGRAM_BYTES: u16 = 1472; // all that an MTU of 1,500 holds
const SOCKET_BUFFER_BYTES: usize = 4 << 20; // these three are rrnc's too
const WINDOW_BYTES: u32 = 16 << 20;
const BLOCK_BYTES: usize = 1 << 20;
const FLUSH_INTERVAL: Duration = Duration::from_millis(100); // so a slow copy shows its progress

fn transport(controller: &str) -> Outcome<Arc<TransportConfig>> {
    let mut config = TransportConfig::default();
    config
        .initial_mtu(DATAGRAM_BYTES)
        .min_mtu(DATAGRAM_BYTES) // or random loss would pass for a black hole
        .mtu_discovery_config(None)
        .initial_rtt(Duration::from_millis(10)) // or each lost handshake would cost a second
        .stream_receive_window(WINDOW_BYTES.into())
        .send_window(WINDOW_BYTES.into());
    match controller {
        "cubic" => config.congestion_controller_factory(Arc::new(CubicConfig::default())),
        "bbr" => config.congestion_controller_factory(Arc::new(BbrConfig::default())),
        other => return Err(format!("the controller is cubic or bbr, not {other}").into()),
    };
    Ok(Arc::new(config))
}

fn endpoint(address: SocketAddr, server: Option<ServerConfig>) -> Outcome<Endpoint> {
    let socket = UdpSocket::bind(address)?;
    let options = socket2::SockRef::from(&socket);
    options.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    options.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    Ok(Endpoint::new(EndpointConfig::default(), server, socket, Arc::new(TokioRuntime))?)
}

async fn receive(controller: &str, host: &str, folder: &Path) -> Outcome {
    let made = rcgen::generate_simple_self_signed([NAME.to_owned()])?;
    fs::write(folder.join("certificate"), made.cert.der())?;
    let key = PrivatePkcs8KeyDer::from(made.key_pair.serialize_der());
    let mut config = ServerConfig::with_single_cert(vec![made.cert.der().clone()], key.into())?;
    config.transport_config(transport(controller)?);
    let endpoint = endpoint(SocketAddr::new(host.parse()?, 0), Some(config))?;
    println!("{}", endpoint.local_addr()?.port());

    let connection = endpoint.accept().await.ok_or("the endpoint has closed")?.await?;
    let (mut answer, mut stream) = connection.accept_bi().await?;
    let mut file = BufWriter::with_capacity(BLOCK_BYTES, File::create(folder.join("received"))?);
    let (to_disk, mut from_network) = mpsc::channel::<Vec<Bytes>>(64);
    let writer = thread::spawn(move || {
        let mut flushed_at = Instant::now();
        while let Some(chunks) = from_network.blocking_recv() {
            chunks.iter().try_for_each(|chunk| file.write_all(chunk))?;
            if flushed_at.elapsed() > FLUSH_INTERVAL {
                file.flush()?;
                flushed_at = Instant::now();
            }
        }
        file.into_inner()?.sync_all()
    });
    loop {
        let mut chunks = vec![Bytes::new(); BLOCK_BYTES / usize::from(DATAGRAM_BYTES)];
        let Some(count) = stream.read_chunks(&mut chunks).await? else { break };
        chunks.truncate(count);
        to_disk.send(chunks).await?;
    }
    drop(to_disk);
    writer.join().map_err(|_| "the writer panicked")??;
    answer.finish()?;
    connection.closed().await;
    Ok(())
}

async fn send(controller: &str, server: &str, folder: &Path, path: &Path) -> Outcome {
    let began = Instant::now();
    let mut roots = RootCertStore::empty();
    roots.add(fs::read(folder.join("certificate"))?.into())?;
    let mut config = ClientConfig::with_root_certificates(Arc::new(roots))?;
    config.transport_config(transport(controller)?);
    let endpoint = endpoint(([0, 0, 0, 0], 0).into(), None)?;
    let connection = endpoint.connect_with(config, server.parse()?, NAME)?.await?;
    let (mut stream, mut answer) = connection.open_bi().await?;

    let mut file = File::open(path)?;
    let (to_network, mut from_disk) = mpsc::channel::<Bytes>(2);
    let reader = thread::spawn(move || -> Outcome {
        loop {
            let mut block = Vec::with_capacity(BLOCK_BYTES);
            if (&mut file).take(BLOCK_BYTES as u64).read_to_end(&mut block)? == 0 {
                return Ok(());
            }
            to_network.blocking_send(block.into())?;
        }
    });
    while let Some(block) = from_disk.recv().await {
        stream.write_chunk(block).await?;
    }
    reader.join().map_err(|_| "the reader panicked")??;
    stream.finish()?;
    answer.read_to_end(0).await?;
    println!("{}", began.elapsed().as_secs_f64());
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let arguments: Vec<String> = env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["receive", controller, host, folder] => receive(controller, host, folder.as_ref()).await,
        ["send", controller, server, folder, file] => {
            send(controller, server, folder.as_ref(), file.as_ref()).await
        }
        _ => Err("see the top of src/main.rs for the usage".into()),
    }
}
