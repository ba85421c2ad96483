// GNU tar and bsdtar as judges.
import { spawnSync } from 'node:child_process';
import {
  closeSync,
  existsSync,
  ftruncateSync,
  linkSync,
  openSync,
  readdirSync,
  readFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { extract, pack } from 'overmount/archive';
import { mknod, setXattr } from 'overmount/sys';
import { describe, expect, test } from 'vitest';
import { collect, IS_ROOT, needs, PROJECT, run, tempDir } from '../support/system.js';
import { snapshot, treeOf } from '../support/tree.js';

needs('tar', 'bsdtar');

const PEERS = { tar: ['--xattrs', '--xattrs-include=user.*'], bsdtar: ['--xattrs'] };

/** A directory that has no entry gets the time of its making. */
function settled(root) {
  const recent = BigInt(Date.now() - 600_000) * 1_000_000n;
  const tree = snapshot(root);
  for (const entry of Object.values(tree)) if (entry.type === 'dir' && entry.mtime > recent) entry.mtime = 'now';
  return tree;
}

/** Undefined if the peer fails. */
function peerTree(peer, input) {
  const directory = tempDir();
  const args = ['-x', '--numeric-owner', ...(IS_ROOT ? ['-p'] : []), ...PEERS[peer], '-C', directory, '-f', '-'];
  const { status } = spawnSync(peer, args, { input, env: { PATH: process.env.PATH, LC_ALL: 'C.UTF-8' } });
  if (status !== 0) return undefined;
  const tree = settled(directory);
  // Without `preserve` we differ on purpose: no directory stays closed to its owner.
  for (const entry of Object.values(tree)) if (!IS_ROOT && entry.type === 'dir' && entry.mode === 0) entry.mode = 0o700;
  return tree;
}

async function ourTree(bytes) {
  const directory = tempDir();
  await extract(bytes, directory, { preserve: IS_ROOT });
  return { directory, tree: settled(directory) };
}

function awkwardTree() {
  const long = `${'d'.repeat(120)}/${'n'.repeat(200)}`;
  const root = treeOf({
    [long]: 'long',
    'caf\udce9': 'raw',
    [`${'\udcfe'.repeat(150)}`]: 'long raw',
    'é/ü': 'text',
    link: `-> ${long}`,
    empty: '<dir>',
  });
  linkSync(join(root, long), join(root, 'hard'));
  mknod(join(root, 'pipe'), { type: 'fifo', mode: 0o644 });
  setXattr(join(root, 'hard'), 'user.binary', Buffer.of(0, 10, 255));
  const fd = openSync(join(root, 'sparse'), 'w');
  writeSync(fd, 'data', 2 ** 20);
  ftruncateSync(fd, 2 ** 25);
  closeSync(fd);
  run('touch', ['-d', '@4102444800.000000001', join(root, 'é/ü')]);
  if (IS_ROOT) run('chown', ['1000660000:3000000', join(root, 'é')]);
  return root;
}

describe.each(Object.keys(PEERS))('%s', (peer) => {
  test('reads what we pack', async () => {
    const root = awkwardTree();
    expect(peerTree(peer, await collect(pack(root, { sourceDateEpoch: null })))).toEqual(settled(root));
  });

  test('writes what we read', async () => {
    const root = awkwardTree();
    const flags = peer === 'tar' ? ['--sparse'] : [];
    const bytes = run(peer, ['-c', '--format=pax', ...flags, ...PEERS[peer], '-C', root, '-f', '-', '.'], {
      encoding: 'buffer',
      env: { PATH: process.env.PATH, LC_ALL: 'C.UTF-8' },
    });
    expect((await ourTree(bytes)).tree).toEqual(settled(root));
  });
});

// Go's archive/tar test data, which is not part of this project.
const SAMPLES = join(PROJECT, '../shared/tar-samples');

for (const name of existsSync(SAMPLES) ? readdirSync(SAMPLES) : []) {
  test(`the sample ${name} extracts as a peer has it, and both read it packed again`, async () => {
    const bytes = readFileSync(join(SAMPLES, name));
    const { directory, tree } = await ourTree(bytes);
    expect(Object.keys(PEERS).map((peer) => peerTree(peer, bytes))).toContainEqual(tree);
    // Some samples have mode 0, which only root could pack.
    if (!IS_ROOT) run('chmod', ['-R', 'u+rX', directory]);
    const packed = await collect(pack(directory, { sourceDateEpoch: null }));
    for (const peer of Object.keys(PEERS)) expect(peerTree(peer, packed), peer).toEqual(settled(directory));
  });
}
