// Temporary directories, other programs, and what a test needs of the machine.
import { spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statfsSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { currentExecutor, OvermountError } from 'overmount/archive';
import { beforeEach, expect, onTestFinished } from 'vitest';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const IS_ROOT = process.geteuid?.() === 0;
export const IS_WINDOWS = process.platform === 'win32';
export const NATIVE = currentExecutor() === 'native';
const CAN_MOUNT = IS_ROOT && process.env.OVERMOUNT_OWN_MOUNTS === '1';

function lacking(need) {
  if (need === 'root') return IS_ROOT ? undefined : 'root';
  if (need === 'mount')
    return CAN_MOUNT ? undefined : 'CAP_SYS_ADMIN and a mount namespace of its own (npm test, as root)';
  const found = process.env.PATH.split(':').some((directory) => existsSync(join(directory, need)));
  return found ? undefined : `the program ${need}`;
}

/** Skips the tests of the enclosing block, saying why, unless it has `root`, `mount`, or these programs. */
export function needs(...all) {
  const missing = all.map(lacking).filter(Boolean);
  beforeEach(({ skip }) => skip(missing.length > 0, `needs ${missing.join(' and ')}`));
}

/** Gives standard output, and throws with standard error if the program fails. */
export function run(program, args = [], options = {}) {
  // A sanitizer's runtime is for Node alone.
  const env = [program, ...args].includes(process.execPath) ? process.env : { ...process.env, LD_PRELOAD: '' };
  const result = spawnSync(program, args, { encoding: 'utf8', maxBuffer: 2 ** 30, env, ...options });
  if (result.status !== 0) {
    throw new Error(
      `${program} ${args.join(' ')}: ${result.error ?? result.signal ?? ''}${result.stderr}${result.stdout}`,
    );
  }
  return result.stdout;
}

// As bytes: given 'utf8', Node 24.24 overruns its buffer on a file of /proc that has over 64 KiB.
export const mountTable = (name = 'mounts') => readFileSync(`/proc/self/${name}`).toString();

/** The table's lines for one mount point, the topmost mount last. */
export const mountLines = (path) =>
  mountTable()
    .split('\n')
    .filter((line) => line.includes(` ${path} `));

/** The mount points at or beneath a directory, deepest last. */
export function mountsUnder(directory) {
  const plain = (text) => text.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
  const points = mountTable('mountinfo').trim().split('\n');
  return points.map((line) => plain(line.split(' ')[4])).filter((path) => `${path}/`.startsWith(`${directory}/`));
}

/** What `mountsUnder` shows of one writable mount: its guard, and the mount itself. */
export const guarded = (path) => [path, path];

/** Those of the running test. They go together, since starting a program costs more than most tests do. */
let directories;

function removeDirectories() {
  const all = directories;
  directories = undefined;
  if (IS_WINDOWS) return void all.map((directory) => rmSync(directory, { recursive: true, force: true }));
  const mounts = all.flatMap((directory) => mountsUnder(directory)).reverse();
  if (mounts.length > 0) spawnSync('umount', ['-l', ...mounts]);
  if (!IS_ROOT) spawnSync('chmod', ['-R', 'u+rwx', ...all]);
  run('rm', ['-rf', '--one-file-system', ...all]);
}

/** A directory that is unmounted and removed when the test ends. */
export function tempDir() {
  const OVERLAYFS = 0x794c7630;
  const directory = realpathSync(mkdtempSync(join(tmpdir(), 'overmount-test-')));
  // Inside a container, /tmp cannot hold overlay layers.
  if (CAN_MOUNT && statfsSync(directory).type === OVERLAYFS)
    run('mount', ['-t', 'tmpfs', '-o', 'mode=700', 'tmp', directory]);
  if (!directories) onTestFinished(removeDirectories);
  directories = [...(directories ?? []), directory];
  return directory;
}

/** A `tempDir` on tmpfs, for a test that syncs often and does not depend on the filesystem. It needs `mount`. */
export function memoryDir() {
  const directory = tempDir();
  run('mount', ['-t', 'tmpfs', '-o', 'mode=700', 'tmp', directory]);
  return directory;
}

export function tempFile(content, name = 'file') {
  const path = join(tempDir(), name);
  writeFileSync(path, content);
  return path;
}

/** Runs an ES module in a new Node, optionally through a wrapper such as `['setpriv', ...]`. */
export function runScript(source, { wrapper = [], ...options } = {}) {
  const [program, ...args] = [...wrapper, process.execPath, '--input-type=module', '-e', source];
  return run(program, args, { cwd: PROJECT, ...options });
}

const deniers = {};

/** A wrapper for `runScript` under which seccomp fails one system call. It needs g++. */
export function denying(call, errno) {
  const program = join(tempDir(), 'deny');
  if (deniers[errno]) writeFileSync(program, deniers[errno], { mode: 0o755 });
  else run('g++', [`-DANSWER=${errno}`, '-o', program, join(PROJECT, 'test/support/deny-syscall.cc')]);
  deniers[errno] ??= readFileSync(program);
  return [
    program,
    { fsopen: '430', openat2: '437', mount_setattr: '442', unshare: process.arch === 'x64' ? '272' : '97' }[call],
  ];
}

/** Asserts that a promise fails with an OvermountError of this code and message, and gives the error. */
export async function fails(promise, code, message = /./) {
  const error = await promise.then(
    () => new Error('it succeeded'),
    (reason) => reason,
  );
  if (!(error instanceof OvermountError)) throw error;
  expect({ code: error.code, message: error.message }).toEqual({
    code,
    message: typeof message === 'string' ? expect.stringContaining(message) : expect.stringMatching(message),
  });
  return error;
}

export const openDescriptors = () => readdirSync('/proc/self/fd').length;

export const mkfifo = (path) => void run('mkfifo', [path]);

export async function collect(chunks) {
  const parts = [];
  for await (const chunk of chunks) parts.push(Buffer.from(chunk));
  return Buffer.concat(parts);
}

/** Gives bytes a few at a time, always in the same buffer, as a careless source might. */
export async function* inSmallChunks(bytes, size) {
  const buffer = Buffer.alloc(size);
  for (let at = 0; at < bytes.length; at += size) {
    yield buffer.subarray(0, bytes.copy(buffer, 0, at));
    buffer.fill(0xaa);
  }
}

/** Calls `write` with a stream, and gives what it wrote. */
export async function written(write) {
  const parts = [];
  await write(new WritableStream({ write: (chunk) => void parts.push(chunk) }));
  return Buffer.concat(parts);
}
