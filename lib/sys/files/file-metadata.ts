/** The kinds of file that a tar can hold. */
export type FileType = 'file' | 'directory' | 'symlink' | 'fifo' | 'character-device' | 'block-device';

export type Xattrs = ReadonlyMap<string, Buffer>;
export const NO_XATTRS: Xattrs = new Map();

/** What a file on disk and an entry in a tar both have. */
export interface FileMetadata {
  /** The permission bits, with setuid, setgid and sticky. */
  mode: number;
  /** The owner's user ID. */
  uid: number;
  /** The owner's group ID. */
  gid: number;
  /** The modification time, in nanoseconds since 1970. */
  mtimeNs: bigint;
  /** The length of a regular file, holes included. 0 for any other type. */
  size: number;
  /** The target of a symlink or a hard link. Empty for any other type. */
  linkTarget: string;
  /** A device's major number. 0 for any other type. */
  major: number;
  /** A device's minor number. 0 for any other type. */
  minor: number;
  /** Extended attributes, by name. */
  xattrs: ReadonlyMap<string, Buffer>;
}

export interface FileInfo extends FileMetadata {
  name: string;
  type: FileType | 'socket';
  nlink: number;
  /** Bytes taken on disk. */
  allocated: number;
  /** Equal for two names of one file. */
  inode: string;
  /** When the file or its attributes last changed. Only for a file that was read from a disk. */
  ctimeMs?: number;
}

/** A run of data in a sparse file. */
export interface Extent {
  /** Where the data begins in the file. */
  offset: number;
  /** How many bytes it has. */
  length: number;
}

export const TYPE_BITS: Record<FileType | 'socket', number> = {
  fifo: 0o010000,
  'character-device': 0o020000,
  directory: 0o040000,
  'block-device': 0o060000,
  file: 0o100000,
  symlink: 0o120000,
  socket: 0o140000,
};

const TYPES = new Map(Object.entries(TYPE_BITS).map(([type, bits]) => [bits, type as FileInfo['type']]));

export const typeOfMode = (mode: number): FileInfo['type'] => TYPES.get(mode & 0o170000) ?? 'socket';

/** The largest user or group ID. The next value means "leave unchanged" to chown. */
export const MAX_ID = 2 ** 32 - 2;
export const MAX_MAJOR = 2 ** 12 - 1;
export const MAX_MINOR = 2 ** 20 - 1;

export const NS_PER_SECOND = 1_000_000_000n;

export interface Time {
  readonly ns: bigint;
  /** Rounded down. */
  readonly seconds: number;
  readonly nanoseconds: number;
}

/** BigInt arithmetic is slow, and a time is usually converted back right after it was made. */
let recent: Time = { ns: 0n, seconds: 0, nanoseconds: 0 };

export function toNanoseconds(seconds: number, nanoseconds = 0): bigint {
  if (recent.seconds === seconds && recent.nanoseconds === nanoseconds) return recent.ns;
  recent = { ns: BigInt(seconds) * NS_PER_SECOND + BigInt(nanoseconds), seconds, nanoseconds };
  return recent.ns;
}

export function splitTime(ns: bigint): Time {
  if (recent.ns === ns) return recent;
  const seconds = Number(ns / NS_PER_SECOND);
  const rest = Number(ns % NS_PER_SECOND);
  return rest < 0 ? { ns, seconds: seconds - 1, nanoseconds: rest + 1e9 } : { ns, seconds, nanoseconds: rest };
}

export function filterXattrs(xattrs: Xattrs, keep: (name: string) => boolean): Xattrs {
  return xattrs.size === 0 ? xattrs : new Map([...xattrs].filter(([name]) => keep(name)));
}
