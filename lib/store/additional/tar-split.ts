// podman's counterpart of a recipe: gzipped lines of JSON, each some raw bytes of the tar or the name of a file.
import { open } from 'node:fs/promises';
import { splitPath } from '../../archive/path.js';
import { realPathIn } from '../../archive/view/dir.js';
import { OvermountError } from '../../common/errors.js';
import { NO_LIMITS } from '../../common/limits.js';
import { type Chunks, readRange } from '../../common/source.js';
import { decodeName, quote } from '../../common/text.js';
import { openDirectory } from '../../sys/executor.js';
import type { Place } from '../../sys/files/directory.js';
import { gather, type Piece } from '../../sys/io/gather.js';
import { decompress } from '../../tar/compression/decompress.js';

const [FILE, SEGMENT] = [1, 2];

interface Line {
  type: number;
  name?: string;
  /** In base64, for a name that is not UTF-8. */
  name_raw?: string;
  size?: number;
  payload?: string | null;
}

async function* linesOf(path: string): AsyncGenerator<Line[]> {
  await using file = await open(path);
  let rest = Buffer.alloc(0);
  try {
    for await (const chunk of (await decompress(readRange(file, 0), { limits: NO_LIMITS })).chunks) {
      const bytes = Buffer.concat([rest, chunk]);
      const end = bytes.lastIndexOf('\n') + 1;
      rest = bytes.subarray(end);
      const lines = bytes.toString('utf8', 0, end).split('\n');
      yield lines.filter(Boolean).map((line) => JSON.parse(line));
    }
  } catch (cause) {
    if ((cause as Error).name !== 'SyntaxError' && (cause as OvermountError).code !== 'INVALID_ARCHIVE') throw cause;
    throw new OvermountError('DAMAGED', `${quote(path)} is damaged; "podman system check" may say more`, {
      path,
      cause,
    });
  }
}

/** The tar that the files in `directory` were unpacked from. The caller checks its digest. */
export async function* replayTarSplit(path: string, directory: string): Chunks {
  using root = openDirectory(directory);
  let recent: [unsafePath: string, place: Place] = ['', { root, path: '' }];
  async function* groups(): AsyncGenerator<Piece[]> {
    for await (const lines of linesOf(path)) {
      const pieces: Piece[] = [];
      for (const { type, name = '', name_raw: raw, size, payload } of lines) {
        if (type === SEGMENT) pieces.push(Buffer.from(payload ?? '', 'base64'));
        if (type !== FILE || !size) continue;
        const [parent, own] = splitPath(raw ? decodeName(Buffer.from(raw, 'base64')) : name);
        // The name is the tar's, so it may lead through a symlink.
        if (recent[0] !== parent) recent = [parent, { root, path: await realPathIn(root, parent) }];
        pieces.push({ place: recent[1], name: own, offset: 0, length: size });
      }
      yield pieces;
    }
  }
  yield* gather(groups());
}
