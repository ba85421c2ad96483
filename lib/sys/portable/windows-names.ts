// The names that Windows does not take as they stand. Each function says what is wrong, or gives undefined.
import { hasRawBytes } from '../../common/text.js';

// biome-ignore lint/suspicious/noControlCharactersInRegex: Windows forbids them.
const FORBIDDEN = /[\\:*?"<>|\x00-\x1f]/;
/** Before Windows 11 these mean a device with any extension, and with spaces before it. */
const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i;

/** A backslash separates, a colon names a drive or a stream, and the rest are wildcards or refused. */
export function characterProblem(name: string): string | undefined {
  return FORBIDDEN.test(name) ? 'Windows allows none of \\ : * ? " < > | or a control character in a name' : undefined;
}

/** Node could make the last two kinds, but most programs would then reach a device or another file by that name. */
export function nameProblem(name: string): string | undefined {
  if (hasRawBytes(name)) return 'Windows has no names that are not Unicode';
  if (DEVICE.test(name)) return 'Windows reserves that name for a device';
  if (name.endsWith('.') || name.endsWith(' ')) return 'Windows drops a dot or a space at the end of a name';
  return characterProblem(name);
}

/** Windows would take an absolute target for a place on the current drive, or with two slashes for a server. */
export function targetProblem(target: string): string | undefined {
  if (target.startsWith('/')) return 'an absolute target means something else on Windows';
  const names = target.split('/').filter((name) => name !== '.' && name !== '..');
  return names.map(nameProblem).find(Boolean);
}
