// A library function that unpacks a stranger's upload: whole or not at all, bounded, and with nothing but plain files.
import { chmod, mkdtemp, rename, rm } from 'node:fs/promises';
import { resolve } from 'node:path';
import { extract } from 'overmount/archive';

const MAX_BYTES = 100e6;

/** `upload` is a stream of a tar, compressed or not. `destination` must not exist. Gives the names that were left out. */
export async function extractUpload(upload, destination, { signal } = {}) {
  const staging = await mkdtemp(`${resolve(destination)}.partial-`);
  const skipped = [];
  let total = 0;
  try {
    const { omitted } = await extract(upload, staging, {
      signal,
      limits: { bytes: MAX_BYTES, entries: 10_000 },
      // No symlink can make the extraction leave `staging`, but one could mislead whoever reads the result.
      filter({ type, path, size }) {
        // The limit counts what is stored. This counts the holes of sparse files too.
        total += size;
        if (total > MAX_BYTES) throw new RangeError('the upload is too large');
        const isPlain = type === 'file' || type === 'directory';
        if (!isPlain) skipped.push(path);
        return isPlain;
      },
      files: { mode: 0o644 },
      directories: { mode: 0o755 },
    });
    await chmod(staging, 0o755);
    await rename(staging, destination);
    // On macOS and Windows, these are the files whose names the system cannot hold.
    const unnamed = omitted.filter(({ kind }) => kind === 'name' || kind === 'collision');
    return [...skipped, ...unnamed.map(({ path }) => path)];
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}
