// Checks the options of a push, once.
import { expectBoolean, expectOneOf, wrongArgument } from '../../common/expect.js';
import { type Repository, storeOf } from '../../store/internal.js';
import { formOf } from '../copy/layer-form.js';
import { UploadManager } from '../transfer/upload.js';
import { type PushOptions, resolveSettings } from './options.js';

export type PushSettings = ReturnType<typeof pushSettings>;

/** The pushes from one repository share their uploads. */
const managers = new WeakMap<Repository, UploadManager>();

/** The result keeps `options` for the connection and the keys, which depend on the destination. */
export function pushSettings(repo: Repository, options: PushOptions) {
  const store = storeOf(repo);
  const { compression = 'gzip', format, preserveDigests = false, startup, signal, onProgress, onWarning } = options;
  resolveSettings(options);
  expectBoolean('options.preserveDigests', preserveDigests);
  if (expectOneOf('options.format', format ?? 'oci', ['oci', 'docker']) === 'docker')
    expectOneOf("options.compression, for Docker's format,", compression, ['gzip']);
  const form = formOf(options);
  if (!managers.has(repo)) managers.set(repo, new UploadManager());
  const { uploads = managers.get(repo) } = options;
  if (!(uploads instanceof UploadManager)) throw wrongArgument('options.uploads', 'an UploadManager', uploads);
  return { store, options, form, format, preserveDigests, startup, uploads, signal, onProgress, onWarning };
}
