//! TLS ClientHellos.

/// With its length before it, in `width` bytes.
fn field(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[8 - width..], bytes].concat()
}

/// The handshake message. Its names come last, behind `padding` bytes.
pub(crate) fn hello_message(names: &[&str], padding: usize) -> Vec<u8> {
    let mut extensions = [vec![0, 21], field(2, &vec![0; padding])].concat();
    for name in names {
        extensions.extend([vec![0, 0], field(2, &field(2, &[vec![0], field(2, name.as_bytes())].concat()))].concat());
    }
    let start = [vec![3, 3], vec![7; 32], field(1, &[9; 32]), field(2, &[0x13, 1]), field(1, &[0])].concat();
    [vec![1], field(3, &[start, field(2, &extensions)].concat())].concat()
}

/// `message` in records of `size` bytes.
pub(crate) fn records(message: &[u8], size: usize) -> Vec<u8> {
    message.chunks(size).flat_map(|part| [vec![22, 3, 1], field(2, part)].concat()).collect()
}

/// It takes two segments, as a browser's does.
pub(crate) fn hello(name: &str) -> Vec<u8> {
    records(&hello_message(&[name], 1_600), 1 << 14)
}
