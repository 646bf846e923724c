//! Logins against a stand-in backend on loopback. The peer's address is only a value here.

use tokio::net::TcpListener;

use super::*;
use crate::wire::{ServerError, reply, request};

/// Admits one client, with or without asking for a password. With Kerberos's way of asking, it ends
/// with a token that needs no answer.
async fn backend(listener: TcpListener, asks: bool) -> io::Result<()> {
    const CLEARTEXT: u32 = 3;
    const GSS: u32 = 7;
    const GSS_CONTINUE: u32 = 8;
    let ask = |out: &mut BytesMut, code: u32, data: &[u8]| {
        request::raw(out, tag::AUTHENTICATION, &[], &[&code.to_be_bytes(), data].concat());
    };
    let (mut socket, mut out) = (Socket::Tcp(listener.accept().await?.0), BytesMut::new());
    let kerberos = memchr::memmem::find(&startup_packet(&mut socket).await?, b"kerberos").is_some();
    if asks {
        ask(&mut out, if kerberos { GSS } else { CLEARTEXT }, b"");
        socket.send(&out.split()).await?;
        socket.frame(&mut BytesMut::new(), MAX_AUTH).await?;
    }
    if kerberos {
        ask(&mut out, GSS_CONTINUE, b"token");
    }
    frame::encode(&mut out, &Authentication::Ok);
    reply::ready(&mut out, reply::Status::Idle);
    socket.send(&out).await
}

/// What `accept` makes of a client at `peer` that sends `bytes`, and what that client gets.
async fn arrive(
    config: &str,
    asks: bool,
    peer: &str,
    bytes: &[u8],
    time_limit: Duration,
) -> (io::Result<bool>, Vec<u8>) {
    let listen = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (front, back) = (listen().await, listen().await);
    let url = format!("postgres://u@{}/db?sslmode=disable", back.local_addr().unwrap());
    let proxy = Proxy::without_upkeep(config, url);
    tokio::spawn(backend(back, asks));
    let mut client = TcpStream::connect(front.local_addr().unwrap()).await.unwrap();
    client.write_all(bytes).await.unwrap();
    let tcp = front.accept().await.unwrap().0;
    let arrival = Arrival { tcp, peer: peer.parse().unwrap(), is_surplus: false, time_limit };
    let admitted =
        Box::pin(accept(&proxy, arrival)).await.map(|it| matches!(it, Outcome::Session(_)));
    let mut received = Vec::new();
    let _ = client.read_to_end(&mut received).await;
    (admitted, received)
}

fn startup(parameters: &[(&str, &str)]) -> BytesMut {
    request::startup(&[&[("user", "db")], parameters].concat()).unwrap()
}

#[tokio::test]
async fn a_login_without_a_password_is_only_for_this_host() {
    for (config, asks, peer, admitted) in [
        ("", false, "127.0.0.1", true),
        ("", false, "::1", true),
        ("", false, "::ffff:127.0.0.1", true),
        ("", false, "192.0.2.7", false),
        ("", false, "::ffff:192.0.2.7", false),
        ("", false, "2001:db8::7", false),
        ("", true, "192.0.2.7", true),
        ("allow_passwordless = true", false, "192.0.2.7", true),
    ] {
        let mut bytes = startup(&[]);
        if asks {
            request::raw(&mut bytes, tag::PASSWORD, &[b"secret"], &[]);
        }
        let (result, _) = arrive(config, asks, peer, &bytes, TIME_LIMIT).await;
        assert_eq!(result.unwrap(), admitted, "{peer} {config}");
    }
    // The connections that are otherwise relayed untouched are refused too, and learn nothing.
    for more in [&[][..], &[("database", "other")], &[("replication", "true")]] {
        let (_, received) = arrive("", false, "192.0.2.7", &startup(more), TIME_LIMIT).await;
        let codes: Vec<_> =
            frame::split(&received).map(|frame| ServerError::read(frame).state).collect();
        assert_eq!(codes, [REJECTED]);
    }
}

#[tokio::test]
async fn a_login_that_stalls_at_any_step_is_ended() {
    let (packet, tls_request) = (startup(&[]), [8, TLS_CODE].map(u32::to_be_bytes).concat());
    for bytes in [&[][..], &packet[..6], &tls_request, &packet] {
        let (result, _) = arrive("", true, "127.0.0.1", bytes, Duration::from_millis(50)).await;
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}

#[tokio::test]
async fn a_request_that_needs_no_answer_does_not_stall_the_login() {
    let mut bytes = startup(&[("application_name", "kerberos")]);
    request::raw(&mut bytes, tag::PASSWORD, &[], b"token");
    let (result, received) = arrive("", true, "127.0.0.1", &bytes, TIME_LIMIT).await;
    assert!(result.unwrap() && received.ends_with(b"token"));
}
