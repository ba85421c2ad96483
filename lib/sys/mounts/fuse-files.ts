// The least of a FUSE server: a few read-only files of fixed sizes, on a mount that is in no mount table. They are
// meant to lie beneath loop devices. include/uapi/linux/fuse.h has the protocol.
import { constants, read, writevSync } from 'node:fs';
import { promisify } from 'node:util';
import { systemCode } from '../../common/errors.js';
import { encodeName } from '../../common/text.js';
import { addon, awaitNative, expectSharedDescriptors } from '../addon.js';
import { Handle } from '../files/handle.js';
import { MountFlags, mountDetached } from './mount-calls.js';

export interface ServedFile {
  name: string;
  size: number;
  /** Must give exactly that many bytes, or fail, and soon. A loop device takes a short read for zeros. */
  read(offset: number, length: number): Promise<Buffer[]>;
}

const OP = { lookup: 1, getattr: 3, open: 14, read: 15, statfs: 17, release: 18, flush: 25, init: 26 };
/** FORGET, INTERRUPT and BATCH_FORGET. */
const NO_REPLY = [2, 36, 42];
const [ENOENT, EIO, ENOSYS] = [2, 5, 38];
const [ROOT, FIRST_FILE] = [1, 2];
const HEADER = 40;
/** In seconds. A dead server's file must still tell its size, or no loop device can be moved off it. */
const FOR_EVER = 2n ** 32n;

function attributes(node: number, size: number): Buffer {
  const bytes = Buffer.alloc(88);
  bytes.writeBigUInt64LE(BigInt(node), 0);
  bytes.writeBigUInt64LE(BigInt(size), 8);
  bytes.writeUInt32LE(node === ROOT ? constants.S_IFDIR | 0o500 : constants.S_IFREG | 0o400, 60);
  bytes.writeUInt32LE(1, 64);
  return bytes;
}

/** 64-bit numbers. Two 32-bit ones that are zero may stand as one. */
function words(...values: bigint[]): Buffer {
  const bytes = Buffer.alloc(8 * values.length);
  for (const [at, value] of values.entries()) bytes.writeBigUInt64LE(value, 8 * at);
  return bytes;
}

function initReply(request: Buffer, timeoutSeconds: number): Buffer {
  const [MAX_PAGES, INIT_EXT, REQUEST_TIMEOUT] = [1 << 22, 1 << 30, 1 << 10];
  const [offered, reply] = [request.readUInt32LE(12), Buffer.alloc(64)];
  reply.writeUInt32LE(7, 0);
  reply.writeUInt32LE(Math.min(request.readUInt32LE(4), 43), 4);
  reply.writeUInt32LE(offered & (MAX_PAGES | INIT_EXT), 12);
  reply.writeUInt32LE(4096, 20);
  reply.writeUInt16LE(256, 28);
  // From Linux 6.14 the kernel gives up on a server that is frozen.
  if (offered & INIT_EXT) reply.writeUInt32LE(request.readUInt32LE(16) & REQUEST_TIMEOUT, 32);
  reply.writeUInt16LE(Math.min(timeoutSeconds, 0xffff), 40);
  return reply;
}

/** It lasts as long as its process. That cannot exit while it serves, since a thread is blocked: end it with a signal. */
export class FuseFiles {
  readonly #channel: Handle;
  readonly #root: Handle;
  #files: readonly ServedFile[] = [];

  private constructor(channel: Handle, root: Handle) {
    this.#channel = channel;
    this.#root = root;
  }

  static async mount(): Promise<FuseFiles> {
    expectSharedDescriptors('serve files through FUSE');
    const channel = Handle.open('/dev/fuse', constants.O_RDWR);
    const { RDONLY, NOSUID, NODEV, NOEXEC } = MountFlags;
    const root = await mountDetached({
      type: 'fuse',
      source: 'overmount',
      flags: RDONLY | NOSUID | NODEV | NOEXEC,
      parameters: [
        ['fd', `${channel.fd}`],
        ['rootmode', '40000'],
        ['user_id', '0'],
        ['group_id', '0'],
        ['allow_other'],
      ],
    });
    return new FuseFiles(channel, root);
  }

  /** Settles only if the kernel ends the connection, as it does when a request has waited for `timeoutSeconds`. */
  async serve(files: readonly ServedFile[], timeoutSeconds: number): Promise<never> {
    this.#files = files;
    for (const buffer = Buffer.alloc(2 ** 14); ; ) {
      const { bytesRead } = await promisify(read)(this.#channel.fd, buffer, 0, buffer.length, null).catch((error) =>
        ['EINTR', 'ENOENT'].includes(systemCode(error) ?? '') ? { bytesRead: 0 } : Promise.reject(error),
      );
      const opcode = buffer.readUInt32LE(4);
      if (bytesRead === 0 || NO_REPLY.includes(opcode)) continue;
      const request = Buffer.from(buffer.subarray(0, bytesRead));
      void this.#answer(opcode, Number(request.readBigUInt64LE(16)), request.subarray(HEADER), timeoutSeconds)
        .catch(() => EIO)
        .then((answer) => this.#reply(request, answer));
    }
  }

  /** A new read-only loop device over one of the files. It clears itself once nothing has it open or mounted. */
  async attachLoop(name: string): Promise<Handle> {
    const box = await awaitNative(() => addon.attachServedLoop(this.#channel.box, encodeName(this.pathOf(name))));
    return new Handle(box, name);
  }

  /** Puts a file of the same size beneath a loop device, once the reads that are under way have ended. */
  changeLoop(device: Handle, path: string): Promise<void> {
    return awaitNative(() => addon.changeLoop(this.#channel.box, encodeName(path), device.box), device.path);
  }

  /** For `changeLoop` alone. A process that opens its own FUSE file in any other way may never be able to die. */
  pathOf(name: string): string {
    return `${this.#root.procPath}/${name}`;
  }

  async #answer(opcode: number, node: number, body: Buffer, timeoutSeconds: number): Promise<Buffer[] | number> {
    const [DIRECT_IO, NO_FLUSH] = [1n, 32n];
    const file = this.#files[node - FIRST_FILE];
    switch (opcode) {
      case OP.init:
        return [initReply(body, timeoutSeconds)];
      case OP.lookup: {
        const at = this.#files.findIndex(({ name }) => `${name}\0` === body.toString());
        if (at < 0) return ENOENT;
        const entry = words(BigInt(FIRST_FILE + at), 0n, FOR_EVER, FOR_EVER, 0n);
        return [entry, attributes(FIRST_FILE + at, (this.#files[at] as ServedFile).size)];
      }
      case OP.getattr:
        return [words(FOR_EVER, 0n), attributes(node, file?.size ?? 0)];
      // With a cache, the kernel would read ahead into other files of the tar.
      case OP.open:
        return [words(0n, DIRECT_IO | NO_FLUSH)];
      case OP.read: {
        const offset = Number(body.readBigUInt64LE(8));
        const length = Math.min(body.readUInt32LE(16), (file?.size ?? 0) - offset);
        return file && length > 0 ? file.read(offset, length) : EIO;
      }
      case OP.statfs:
        return [Buffer.alloc(80)];
      default:
        return opcode === OP.release || opcode === OP.flush ? [] : ENOSYS;
    }
  }

  #reply(request: Buffer, answer: Buffer[] | number): void {
    const [header, parts] = [Buffer.from(request.subarray(0, 16)), typeof answer === 'number' ? [] : answer];
    header.writeUInt32LE(parts.reduce((sum, { length }) => sum + length, header.length));
    header.writeInt32LE(typeof answer === 'number' ? -answer : 0, 4);
    try {
      writevSync(this.#channel.fd, [header, ...parts]);
    } catch {
      // The request has been withdrawn, or the connection has ended, which `serve` finds out.
    }
  }
}
