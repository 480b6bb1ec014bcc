//! Replacing a file so that a crash leaves the old one or the new one, and nothing between.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

const RANDOM_LEN: usize = 8;

/// A file's next contents, on disk beside it. Dropping it leaves the file as it was.
pub(crate) struct Staged {
    file: NamedTempFile,
    target: PathBuf,
}

impl Staged {
    pub(crate) fn write(path: &Path, bytes: &[u8]) -> io::Result<Self> {
        // A symbolic link stays one: it is the file behind it that is replaced.
        let target = fs::canonicalize(path)?;
        let old = fs::metadata(&target)?;
        let file = stage(&target, bytes)?;
        let new = file.as_file().metadata()?;
        if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
            fchown(file.as_file(), Some(old.uid()), Some(old.gid()))?;
        }
        file.as_file().set_permissions(old.permissions())?;
        file.as_file().sync_all()?;
        Ok(Self { file, target })
    }

    /// For a file that only its owner may read, and that need not exist yet.
    pub(crate) fn write_private(path: &Path, bytes: &[u8]) -> io::Result<Self> {
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        fs::DirBuilder::new().recursive(true).mode(0o700).create(directory(&target))?;
        let file = stage(&target, bytes)?;
        file.as_file().sync_all()?;
        Ok(Self { file, target })
    }

    pub(crate) fn commit(self) -> io::Result<()> {
        self.file.persist(&self.target)?;
        // The new file is in place by now, so this must not read as a failure to save.
        if let Err(error) = File::open(directory(&self.target)).and_then(|directory| directory.sync_all()) {
            tracing::warn!("{:?} is saved, but may not survive a power cut: {error}", self.target);
        }
        Ok(())
    }
}

/// Writes a file of mode 0600 beside `target`, and clears away any that a killed process left there.
fn stage(target: &Path, bytes: &[u8]) -> io::Result<NamedTempFile> {
    let name: String = target.file_name().unwrap_or_default().to_string_lossy().chars().take(50).collect();
    let prefix = format!(".{name}.ratewall-");
    for entry in fs::read_dir(directory(target)).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().strip_prefix(&prefix).is_some_and(|rest| rest.len() == RANDOM_LEN) {
            let _ = fs::remove_file(entry.path());
        }
    }
    let mut file = tempfile::Builder::new().prefix(&prefix).rand_bytes(RANDOM_LEN).tempfile_in(directory(target))?;
    file.as_file_mut().write_all(bytes)?;
    Ok(file)
}

pub(crate) fn directory(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
