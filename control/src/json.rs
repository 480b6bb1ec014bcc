//! Bounds what a piece of JSON can cost before it is parsed. Parsed, seven bytes of `{"":0},` take most of a kilobyte.

use ratewall_shared::message::{Reason, Refusal, Request};

/// Twice the most blocks that there can be.
const MAX_VALUES: usize = 500_000;
const MAX_OBJECTS: usize = 50_000;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Size {
    /// In objects and arrays, at any depth. An empty one counts as holding one.
    pub(crate) values: usize,
    objects: usize,
}

/// Allocates nothing. Of bad JSON, it counts at least what a parser would take before it gave up.
pub(crate) fn size(json: &[u8]) -> Size {
    let (mut size, mut is_in_string, mut bytes) = (Size::default(), false, json.iter());
    while let Some(&byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' if is_in_string => _ = bytes.next(),
            b',' | b'[' | b'{' if !is_in_string => {
                size.values += 1;
                size.objects += usize::from(byte == b'{');
            }
            _ => {}
        }
    }
    size
}

pub(crate) fn read_request(json: &[u8]) -> Result<Request, Refusal> {
    let Size { values, objects } = size(json);
    if values > MAX_VALUES || objects > MAX_OBJECTS {
        return Err(Reason::Invalid.because(format!(
            "the request has over {MAX_VALUES} values or {MAX_OBJECTS} objects; send less, or edit the file and reload"
        )));
    }
    serde_json::from_slice(json).map_err(|error| {
        Reason::Invalid.because(format!(
            "this is not a control message: {error}; send one line of JSON, or use the same ratewall at both ends"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_counted_at_every_depth_and_never_in_strings() {
        assert_eq!(size(br#"{"a": [1, {"b": 2}], "c,[{": "\",{\\", "d": 0}"#), Size { values: 6, objects: 2 });
    }

    #[test]
    fn the_largest_block_is_read_and_a_heap_of_objects_is_not() {
        let block = |item: &str| {
            format!(r#"{{"command":"unblock","networks":[{}{item}]}}"#, format!("{item},").repeat(250_000))
        };
        assert!(read_request(block(r#""192.0.2.1""#).as_bytes()).is_ok());
        for item in [r#"{"":0}"#, "[0]"] {
            assert!(read_request(block(item).as_bytes()).unwrap_err().message.contains("send less"));
        }
    }
}
