// Which tests run in each lane. scripts/test.js runs a lane, and CONTRIBUTING.md says what each is for.
import { readdirSync, readFileSync } from 'node:fs';
import zlib from 'node:zlib';

const PROJECT = new URL('../../../', import.meta.url);

/** The tags that a test may have. vitest refuses any other. */
export const TAGS = [
  { name: 'slow', description: 'Left out of "npm test", and run by "npm run test:slow".' },
  { name: 'portable', description: 'Of a whole file: repeated on the portable executor, on Linux and under Wine.' },
  { name: 'windows', description: 'Of a whole file: run under Wine too.' },
  { name: 'root', description: 'Of a whole file: not repeated as an unprivileged user.' },
  { name: 'native', description: 'Not repeated on the portable executor, mostly because it needs the addon.' },
  { name: 'zstd', description: 'Not repeated on the portable executor if Node has no zstd.' },
  { name: 'posix', description: 'Not run under Wine. It needs symlinks, modes, owners, holes or a Linux program.' },
  { name: 'pool', description: 'Repeated on zfs and devmapper in the VM, with --unsampled.' },
  { name: 'pool-sample', description: 'Repeated on zfs and devmapper in every run of the VM.' },
  { name: 'imported', description: 'Set by the VM on the files that it imports, to choose among their tests.' },
];

/** The tags that vitest reads from a file's comments, and gives to all its tests. */
export const moduleTagsOf = (path) =>
  Array.from(readFileSync(new URL(path, PROJECT), 'utf8').matchAll(/^\/\/ @module-tag (\S+)/gm), ([, tag]) => tag);

// The other files are not even loaded, since most of them need the addon.
const filesTagged = (...tags) =>
  readdirSync(new URL('test', PROJECT), { recursive: true })
    .map((name) => `test/${name.replaceAll('\\', '/')}`)
    .filter((path) => path.endsWith('.test.js') && moduleTagsOf(path).some((tag) => tags.includes(tag)))
    .sort();

const under = (...prefixes) => prefixes.map((prefix) => `test/${prefix}/**/*.test.js`);
const ordinaryFiles = { include: ['test/**/*.test.js'], exclude: under('suites/{package,peers,vm,wine}') };
const portableTags = zlib.zstdCompress ? ['!native'] : ['!native', '!zstd'];
// A timeout is only a bound on a hang. Speed is the benchmark's business.
const long = { testTimeout: 900_000, hookTimeout: 900_000 };

/** Each lane's options for vitest. They are functions because some must search the files. */
export const LANES = {
  /** What vitest runs when it is started directly. */
  all: () => ordinaryFiles,
  quick: () => ({ ...ordinaryFiles, tagsFilter: ['!slow'] }),
  slow: () => ({ ...ordinaryFiles, ...long, tagsFilter: ['slow'] }),
  portable: () => ({
    include: filesTagged('portable'),
    tagsFilter: portableTags,
    env: { OVERMOUNT_EXECUTOR: 'portable' },
  }),
  wine: () => ({ include: filesTagged('portable', 'windows'), tagsFilter: [...portableTags, '!posix'] }),
  unprivileged: () => ({
    include: [...under('archive', 'sys/portable'), 'test/sys/files/root.test.js'],
    exclude: filesTagged('root'),
  }),
  sanitized: () => ({
    include: [...under('sys', 'tar', 'archive'), 'test/drivers/{conformance-layers,erofs/erofs}.test.js'],
  }),
  package: () => ({ include: under('suites/package'), ...long }),
  peers: () => ({ include: under('suites/peers'), ...long }),
  vm: () => ({
    include: under('suites/vm'),
    ...long,
    testTimeout: 4 * long.testTimeout,
    // The run is long, so a failure's first line should say it all.
    chaiConfig: { truncateThreshold: 0 },
  }),
};
