// A library function that unpacks a stranger's upload: whole or not at all, bounded, and with nothing but plain files.
import { mkdtemp, rename, rm } from 'node:fs/promises';
import { extract } from 'overmount/archive';

/** `upload` is a stream of a tar, compressed or not. `destination` must not exist. Gives the names that were left out. */
export async function extractUpload(upload, destination, { signal } = {}) {
  const staging = await mkdtemp(`${destination}.partial-`);
  const skipped = [];
  try {
    await extract(upload, staging, {
      signal,
      limits: { bytes: 100e6, entries: 10_000 },
      // No symlink can make the extraction leave `staging`, but one could mislead whoever reads the result.
      filter({ type, path }) {
        const isPlain = type === 'file' || type === 'directory';
        if (!isPlain) skipped.push(path);
        return isPlain;
      },
      files: { mode: 0o644 },
      directories: { mode: 0o755 },
    });
    await rename(staging, destination);
    return skipped;
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}
