//! A port's connections. They are fewer than the process may have files, and idle ones are closed.
//!
//! A new connection is always taken. At the limit, it costs whoever has the most their oldest.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::Stream;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::transport::server::Connected;

const MAX_CONNECTIONS: u64 = 10_000;
/// How long a connection may go without a call: before any has shown a session, and after.
const ANONYMOUS_FOR: Duration = Duration::from_secs(10);
const IDLE_FOR: Duration = Duration::from_secs(1800);
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// A listener, and the connections that it has accepted.
pub struct Port {
    listener: TcpListener,
    most: usize,
    /// By their order of arrival.
    open: BTreeMap<u64, Weak<Connection>>,
    accepted: u64,
    sweep: tokio::time::Interval,
}

/// What is known of one connection.
pub struct Connection {
    pub peer: IpAddr,
    usage: Mutex<Usage>,
    close: CancellationToken,
}

/// Who has used a connection, and when.
struct Usage {
    user: Option<String>,
    calls: usize,
    last_call: Instant,
}

/// Keeps a connection from counting as idle, until it is dropped.
pub struct Call(Arc<Connection>);

/// A socket that fails once its connection is to close.
pub struct Socket {
    stream: TcpStream,
    connection: Arc<Connection>,
    closed: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Port {
    /// It takes at most `share` of the files that the process may open.
    pub fn new(listener: TcpListener, share: f64) -> Self {
        let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
        let most = ((files as f64 * share) as u64).clamp(1, MAX_CONNECTIONS) as usize;
        Self {
            listener,
            most,
            open: BTreeMap::new(),
            accepted: 0,
            sweep: tokio::time::interval(SWEEP_EVERY),
        }
    }

    pub fn into_stream(self) -> impl Stream<Item = io::Result<Socket>> {
        futures::stream::unfold(self, async |mut port| Some((Ok(port.next().await.0), port)))
    }

    async fn next(&mut self) -> (Socket, SocketAddr) {
        let (stream, peer) = loop {
            tokio::select! {
                accepted = self.listener.accept() => match accepted {
                    Ok(accepted) => break accepted,
                    // Something else has taken the files.
                    Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
                },
                _ = self.sweep.tick() => self.close_idle(),
            }
        };
        drop(stream.set_nodelay(true));
        if self.open.len() >= self.most {
            self.make_room();
            // Its task must get to close the socket.
            tokio::task::yield_now().await;
        }
        let usage = Usage { user: None, calls: 0, last_call: Instant::now() };
        let connection = Arc::new(Connection {
            peer: peer.ip(),
            usage: usage.into(),
            close: CancellationToken::new(),
        });
        self.accepted += 1;
        self.open.insert(self.accepted, Arc::downgrade(&connection));
        (
            Socket {
                stream,
                closed: Box::pin(connection.close.clone().cancelled_owned()),
                connection,
            },
            peer,
        )
    }

    fn close_idle(&mut self) {
        self.open.retain(|_, connection| {
            let Some(connection) = connection.upgrade() else { return false };
            let usage = connection.usage.lock();
            let limit = if usage.user.is_some() { IDLE_FOR } else { ANONYMOUS_FOR };
            if usage.calls == 0 && usage.last_call.elapsed() > limit {
                connection.close.cancel();
            }
            !connection.close.is_cancelled()
        });
    }

    fn make_room(&mut self) {
        self.close_idle();
        if self.open.len() < self.most {
            return;
        }
        // A connection without a user counts for its address.
        let mut of_owner: HashMap<Result<String, IpAddr>, Vec<(bool, u64)>> = HashMap::new();
        for (number, connection) in
            self.open.iter().filter_map(|(number, open)| Some((*number, open.upgrade()?)))
        {
            let usage = connection.usage.lock();
            of_owner
                .entry(usage.user.clone().ok_or(connection.peer))
                .or_default()
                .push((usage.calls > 0, number));
        }
        let chosen =
            of_owner.into_values().max_by_key(Vec::len).and_then(|own| own.into_iter().min());
        if let Some(connection) =
            chosen.and_then(|(_, number)| self.open.remove(&number)?.upgrade())
        {
            connection.close.cancel();
        }
    }
}

impl axum::serve::Listener for Port {
    type Io = Socket;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Socket, SocketAddr) {
        self.next().await
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

impl Connection {
    pub fn call(self: &Arc<Self>) -> Call {
        self.usage.lock().calls += 1;
        Call(Arc::clone(self))
    }

    pub fn note_user(&self, user: &str) {
        self.usage.lock().user = Some(user.to_owned());
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut usage = self.0.usage.lock();
        usage.calls -= 1;
        usage.last_call = Instant::now();
    }
}

impl Socket {
    fn unless_closed<T>(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        action: impl FnOnce(Pin<&mut TcpStream>, &mut Context) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if self.closed.as_mut().poll(task).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        action(Pin::new(&mut self.stream), task)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.connection.close.cancel();
    }
}

impl Connected for Socket {
    type ConnectInfo = Arc<Connection>;

    fn connect_info(&self) -> Arc<Connection> {
        Arc::clone(&self.connection)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.unless_closed(task, |stream, task| stream.poll_read(task, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        task: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.unless_closed(task, |stream, task| stream.poll_write(task, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        task: &mut Context,
        parts: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.unless_closed(task, |stream, task| stream.poll_write_vectored(task, parts))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        self.unless_closed(task, |stream, task| stream.poll_flush(task))
    }

    fn poll_shutdown(self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        self.unless_closed(task, |stream, task| stream.poll_shutdown(task))
    }
}
