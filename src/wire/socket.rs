//! One type for every kind of byte stream that we speak the protocol over.

use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use anyhow::Context as _;
use bytes::BytesMut;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::runtime::Runtime;
use tokio_rustls::TlsStream;

use super::frame;

/// A connection to a client or a server.
pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Makes a call that is never inlined. This keeps the large TLS code out of the `poll_*` methods,
/// which are then small enough to be inlined themselves.
#[inline(never)]
fn out_of_line<T>(call: impl FnOnce() -> T) -> T {
    call()
}

macro_rules! delegate {
    ($socket:expr, $method:ident($($argument:expr),*)) => {
        match $socket.get_mut() {
            Socket::Tcp(inner) => Pin::new(inner).$method($($argument),*),
            Socket::Unix(inner) => Pin::new(inner).$method($($argument),*),
            Socket::Tls(inner) => out_of_line(|| Pin::new(inner).$method($($argument),*)),
        }
    };
}

impl Socket {
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tls(_))
    }

    /// The certificate that the other end has presented, in DER.
    pub fn peer_certificate(&self) -> Option<&[u8]> {
        let Self::Tls(stream) = self else { return None };
        Some(stream.get_ref().1.peer_certificates()?.first()?)
    }

    /// Whether the other end has neither sent anything nor closed. This asks the operating system, since
    /// the runtime may not have looked at the socket yet.
    pub fn is_silent(&self) -> bool {
        let socket = match self {
            Self::Tcp(tcp) => SockRef::from(tcp),
            Self::Unix(unix) => SockRef::from(unix),
            Self::Tls(tls) => SockRef::from(tls.get_ref().0),
        };
        socket
            .peek(&mut [MaybeUninit::uninit()])
            .is_err_and(|it| it.kind() == io::ErrorKind::WouldBlock)
    }

    /// Hands the socket to the current thread's runtime, so that no other thread is woken for it. One with
    /// TLS stays where it is, which is only slower.
    pub fn move_here(self) -> io::Result<Self> {
        match self {
            Self::Tcp(tcp) => TcpStream::from_std(tcp.into_std()?).map(Self::Tcp),
            Self::Unix(unix) => UnixStream::from_std(unix.into_std()?).map(Self::Unix),
            tls @ Self::Tls(_) => Ok(tls),
        }
    }

    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes).await?;
        self.flush().await
    }

    /// Appends at least one byte to `buffer`. The end of the stream is an error.
    pub async fn receive(&mut self, buffer: &mut BytesMut) -> io::Result<()> {
        if buffer.capacity() - buffer.len() < 2048 {
            buffer.reserve(8192);
        }
        match self.read_buf(buffer).await? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            _ => Ok(()),
        }
    }

    /// The next whole message, of at most `limit` bytes. `buffer` keeps what arrives beyond it.
    pub async fn frame(&mut self, buffer: &mut BytesMut, limit: usize) -> io::Result<BytesMut> {
        loop {
            match frame::peek(buffer)? {
                Some((_, size)) if size > limit => {
                    return Err(io::Error::other(format!("a message exceeds {limit} bytes")));
                }
                Some((_, size)) if size <= buffer.len() => return Ok(buffer.split_to(size)),
                _ => self.receive(buffer).await?,
            }
        }
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        delegate!(self, poll_read(cx, buffer))
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        delegate!(self, poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        delegate!(self, poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_shutdown(cx))
    }
}

/// Binds a listener on a new single-threaded runtime, for a server that gets a thread to itself.
/// `key` is the configuration key of `address`, which an error names.
pub fn listen_apart(address: SocketAddr, key: &str) -> anyhow::Result<(Runtime, TcpListener)> {
    let listener = std::net::TcpListener::bind(address).with_context(|| {
        format!("cannot listen on {address}; set {key} to an address that is free")
    })?;
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = {
        let _inside = runtime.enter();
        TcpListener::from_std(listener)?
    };
    Ok((runtime, listener))
}
