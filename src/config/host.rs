//! The names of the machine or container that this process is in.

use std::net::{IpAddr, ToSocketAddrs, UdpSocket};
use std::time::Duration;

/// Docker answers for its containers at this address, inside each of them.
const DOCKER_DNS: &str = "127.0.0.11:53";
const PATIENCE: Duration = Duration::from_secs(2);
/// A query with one question.
const DNS_HEADER: [u8; 12] = [0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
/// The end of a name, the type PTR and the class IN.
const PTR_QUESTION_END: [u8; 5] = [0, 0, 12, 0, 1];

pub fn name() -> String {
    let mut name = [0u8; 256];
    // SAFETY: it writes at most the length that it is given, and the last byte stays NUL.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len() - 1) };
    std::ffi::CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy().into_owned()
}

/// The name that `docker ps` shows for this container. Only Docker's DNS knows it, and the system's resolver would not ask,
/// since `/etc/hosts` gives the container's id for its address.
pub fn container_name() -> Option<String> {
    let mut addresses = (name(), 0).to_socket_addrs().ok()?;
    let [a, b, c, d] =
        addresses.find_map(|own| if let IpAddr::V4(ip) = own.ip() { Some(ip.octets()) } else { None })?;
    let mut query = DNS_HEADER.to_vec();
    for label in format!("{d}.{c}.{b}.{a}.in-addr.arpa").split('.') {
        query.extend([label.len() as u8].into_iter().chain(label.bytes()));
    }
    query.extend(PTR_QUESTION_END);

    let (socket, mut reply) = (UdpSocket::bind("127.0.0.1:0").ok()?, [0; 512]);
    socket.set_read_timeout(Some(PATIENCE)).and(socket.connect(DOCKER_DNS)).and(socket.send(&query)).ok()?;
    let length = socket.recv(&mut reply).ok()?;
    first_label(reply[..length].get(query.len()..)?)
}

/// The first part of the name that a PTR record holds. The rest is the network's name.
fn first_label(record: &[u8]) -> Option<String> {
    // The record's own name is a pointer to the question, or is spelt out. Ten bytes of type, class and sizes follow.
    let own_name = if *record.first()? >= 0xc0 { 2 } else { record.iter().position(|byte| *byte == 0)? + 1 };
    let (length, rest) = record.get(own_name + 10..)?.split_first()?;
    let label = str::from_utf8(rest.get(..usize::from(*length))?).ok()?;
    (!label.is_empty() && label.bytes().all(|byte| byte.is_ascii_graphic())).then(|| label.to_owned())
}
