// What every function that returns a tar has in common.
import type { Readable } from 'node:stream';
import { OvermountError } from '../../common/errors.js';
import { expectInteger } from '../../common/expect.js';
import { type TaskOptions, track } from '../../common/progress.js';
import { toStream } from '../../common/sink.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { NS_PER_SECOND } from '../../sys/files/file-metadata.js';
import { type CompressionOptions, compress } from '../../tar/compression/compression.js';
import { type Entry, inEntry } from '../../tar/entry.js';
import { Editor, type OverrideOptions } from '../ownership/overrides.js';

/** The options of every call that makes a tar. */
export interface OutputOptions extends TaskOptions, CompressionOptions {}

/** The options that change entries as they are packed. */
export interface EditOptions extends OverrideOptions {
  /**
   * The latest modification time to write, in seconds since 1970. Later times are replaced by it. Default:
   * `SOURCE_DATE_EPOCH` if that is set, which null turns off.
   */
  sourceDateEpoch?: number | null;
}

export function latestTime({ sourceDateEpoch }: Pick<EditOptions, 'sourceDateEpoch'>): bigint | undefined {
  if (sourceDateEpoch === null) return undefined;
  if (sourceDateEpoch !== undefined)
    return BigInt(expectInteger('options.sourceDateEpoch', sourceDateEpoch)) * NS_PER_SECOND;
  const text = process.env.SOURCE_DATE_EPOCH?.trim();
  if (!text) return undefined;
  if (/^\d{1,15}$/.test(text)) return BigInt(text) * NS_PER_SECOND;
  throw new OvermountError('UNSUPPORTED', `SOURCE_DATE_EPOCH must be whole seconds since 1970, but is ${quote(text)}`);
}

export function editorFor(options: EditOptions): (entry: Entry) => void {
  const [editor, latest] = [new Editor(options, 'to-container'), latestTime(options)];
  return (entry) => {
    try {
      editor.edit(entry);
    } catch (error) {
      throw inEntry(error, entry.path);
    }
    if (latest !== undefined && entry.mtimeNs > latest) entry.mtimeNs = latest;
  };
}

export function output(name: string, tar: Chunks, options: OutputOptions, owned?: AsyncDisposable): Readable {
  return toStream(name, compress(track(tar, { phase: 'write', id: name }, options), options), options.signal, owned);
}
