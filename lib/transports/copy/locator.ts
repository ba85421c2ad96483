// Where an image is, in skopeo's spelling.
import { OvermountError } from '../../common/errors.js';
import { expectString } from '../../common/expect.js';
import { quote } from '../../common/text.js';

export interface FileLocator {
  transport: 'oci' | 'oci-archive' | 'docker-archive';
  path: string;
  /** The image's name in there, or for reading `@` and its position. */
  name: string | undefined;
}

export type Locator = { transport: 'docker'; reference: string } | FileLocator;

/** With `bare`, a text that names no transport is a registry's reference. */
export function parseLocator(what: string, text: string, { bare = false } = {}): Locator {
  if (expectString(what, text).startsWith('docker://'))
    return { transport: 'docker', reference: text.slice('docker://'.length) };
  // As in skopeo, the path ends at its first colon.
  const [, transport, path, name] = /^(oci|oci-archive|docker-archive):([^:]+)(?::(.*))?$/s.exec(text) ?? [];
  if (path) return { transport: transport as FileLocator['transport'], path, name: name || undefined };
  if (bare) return { transport: 'docker', reference: text };
  const forms = 'docker://REFERENCE, oci:DIRECTORY[:NAME], oci-archive:FILE[:NAME] or docker-archive:FILE[:NAME]';
  // What comes before an @ may be a password.
  throw new OvermountError(
    'INVALID_NAME',
    `the ${what} ${quote(text.replace(/^.*@(?!sha\d+:)/s, '[hidden]@'))} is none of ${forms}`,
  );
}

export const formatLocator = ({ transport, path, name }: FileLocator): string =>
  `${transport}:${path}${name ? `:${name}` : ''}`;

/** Returns the item of `all` that a locator chooses. `matching` are those that its name, or its lack of one, fits. */
export function select<T>(
  { name, path }: FileLocator,
  all: readonly T[],
  matching: readonly T[],
  namesOf: (item: T) => string[],
): T {
  const [, position] = /^@(\d+)$/.exec(name ?? '') ?? [];
  const found = position ? all.slice(Number(position)).slice(0, 1) : matching;
  if (found.length === 1) return found[0] as T;
  const offered = found.length > 1 ? found : all;
  const names = offered.slice(0, 10).map((item) => namesOf(item)[0] ?? `@${all.indexOf(item)}`);
  const offer =
    all.length > 0 ? `; it has ${names.map(quote).join(', ')}${offered.length > names.length ? ', …' : ''}` : '';
  if (found.length === 0)
    throw new OvermountError('NOT_FOUND', `${quote(path)} has no image${name ? ` ${quote(name)}` : ''}${offer}`);
  throw new OvermountError(
    'AMBIGUOUS',
    `${quote(path)} holds ${found.length} images, so add :NAME or :@POSITION${offer}`,
  );
}
