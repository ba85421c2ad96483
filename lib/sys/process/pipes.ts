// Pipes and pseudo-terminals. Node's own pipes are sockets, which a command cannot open again as /dev/stderr.
import { chmodSync } from 'node:fs';
import { addon, callNative, expectSharedDescriptors } from '../addon.js';
import { Handle } from '../files/handle.js';

/** Any user who is handed an end may open it again. */
export function createPipe(): { reader: Handle; writer: Handle } {
  const [reader, writer] = callNative(() => addon.createPipe(), 'a pipe');
  const pipe = { reader: new Handle(reader, 'a pipe'), writer: new Handle(writer, 'a pipe') };
  chmodSync(pipe.reader.procPath, 0o666);
  return pipe;
}

/** It starts raw, and its master does not block. */
export function createTerminal(): { master: Handle; slave: Handle } {
  expectSharedDescriptors('give a command a terminal');
  const [master, slave] = callNative(() => addon.createTerminal());
  return { master: new Handle(master, 'a terminal'), slave: new Handle(slave, 'a terminal') };
}

export function resizeTerminal(terminal: Handle, columns: number, rows: number): void {
  callNative(() => addon.resizeTerminal(terminal.box, columns, rows), terminal.path);
}

/** A second descriptor, for a stream that will close it. One from `fs.open` would be closed again when a worker ends. */
export function duplicate(file: Handle): number {
  return callNative(() => addon.duplicate(file.box), file.path);
}
