//! Replacing a file so that a crash leaves the old one or the new one, and nothing between.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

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
        let mut file = tempfile::Builder::new().prefix(".ratewall-").tempfile_in(directory(&target))?;
        file.write_all(bytes)?;
        let new = file.as_file().metadata()?;
        if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
            fchown(file.as_file(), Some(old.uid()), Some(old.gid()))?;
        }
        file.as_file().set_permissions(old.permissions())?;
        file.as_file().sync_all()?;
        Ok(Self { file, target })
    }

    pub(crate) fn commit(self) -> io::Result<()> {
        self.file.persist(&self.target)?;
        // The new file is in place by now, so this must not read as a failure to save.
        if let Err(error) = File::open(directory(&self.target)).and_then(|directory| directory.sync_all()) {
            tracing::warn!("the saved config may not survive a power cut: {error}");
        }
        Ok(())
    }
}

pub(crate) fn directory(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
