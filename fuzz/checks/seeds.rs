//! Runs a check on its committed seeds, as an ordinary test.

use std::fs;
use std::path::Path;

pub(crate) fn replay(target: &str, mut check: impl FnMut(&[u8])) {
    let mut places = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().map(|root| root.join("fuzz/seeds").join(target));
    let seeds: Vec<_> = places.find_map(|place| fs::read_dir(place).ok()).expect("a directory of seeds").collect();
    assert!(!seeds.is_empty());
    for seed in seeds {
        let path = seed.expect("a seed").path();
        println!("{}", path.display());
        check(&fs::read(path).expect("a seed"));
    }
}
