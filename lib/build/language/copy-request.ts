// What one COPY or ADD asks for, with its variables filled in and its values checked. Nothing is read here.
import { Exclusions } from '../../archive/select/ignore.js';
import { type Digest, isDigest } from '../../common/digest.js';
import { quote } from '../../common/text.js';
import { parseChmod } from './chmod.js';
import { type GitAddress, isGit, isUrl, parseGitAddress } from './git-address.js';
import { flagsOf, type Instruction, switchOf, wordsOf } from './instruction.js';
import type { StageSettings } from './stage-settings.js';
import { expand, invalid, isKnown } from './words.js';

export type CopySource =
  | { kind: 'path'; pattern: string }
  | { kind: 'inline'; name: string; content: string }
  | { kind: 'url'; url: string; checksum: Digest | undefined }
  | { kind: 'git'; address: GitAddress };

/** Plain data, since it goes into the cache's key. */
export interface CopyRequest {
  sources: CopySource[];
  /** Absolute. */
  destination: string;
  /** The destination was written as a directory, as with a final slash. */
  intoDirectory: boolean;
  chown: string | undefined;
  chmod: string | undefined;
  exclude: string[];
  /** Lay the files over the stage without looking at what is there. */
  link: boolean;
  parents: boolean;
  /** Whether an archive among the paths, and one that is downloaded, is unpacked. */
  unpacks: { path: boolean; url: boolean };
}

function gitSource(instruction: Instruction, word: string, checksum: string | undefined): CopySource {
  const [address, keepsGit] = [parseGitAddress(word), switchOf(instruction, 'keep-git-dir')];
  const clash = (a: unknown, b: unknown): boolean => a !== undefined && b !== undefined && a !== b;
  if (clash(keepsGit, address.keepsGit) || clash(checksum, address.checksum))
    throw invalid('its flags and its git URL contradict each other');
  address.keepsGit ??= keepsGit;
  address.checksum ??= checksum;
  if (isKnown(address.checksum ?? '') && !/^[0-9a-f]{4,64}$/.test(address.checksum ?? '0000'))
    throw invalid("for a git repository, --checksum takes a commit's hash, or its start");
  return { kind: 'git', address };
}

function sourceOf(instruction: Instruction, word: string, checksum: string | undefined): CopySource {
  if (!isGit(word) && !isUrl(word)) return { kind: 'path', pattern: word || '.' };
  if (instruction.keyword === 'COPY') throw invalid('COPY takes no URL; use ADD');
  // The checksum is kept, since in a real build a base image's variable may hold the character that means unknown.
  if (!isKnown(word)) return { kind: 'url', url: word, checksum: checksum as Digest | undefined };
  if (isGit(word)) return gitSource(instruction, word, checksum);
  if (!URL.canParse(word)) throw invalid('its URL is malformed');
  if (checksum !== undefined && isKnown(checksum) && !isDigest(checksum))
    throw invalid('--checksum takes "sha256:" or "sha512:", and the hash in hex');
  return { kind: 'url', url: word, checksum: checksum as Digest | undefined };
}

/** Heredocs come last, as in BuildKit. */
function sourcesOf(settings: StageSettings, instruction: Instruction, written: string[]): CopySource[] {
  const checksum = settings.flag(instruction, 'checksum');
  const markers = new Set(instruction.heredocs.flatMap(({ marker }) => marker.split(' ')));
  const sources = written
    .filter((each) => !markers.has(each))
    .map((each) => sourceOf(instruction, settings.word(instruction, each), checksum));
  for (const { name, content, expands } of instruction.heredocs) {
    if (name.includes('/') || /^\.\.?$/.test(name))
      throw invalid(`the heredoc ${quote(name)} needs a name that a file could have`);
    sources.push({ kind: 'inline', name, content: expands ? expand(content, '\\', settings, true) : content });
  }
  const isLocal = (each: CopySource): boolean =>
    each.kind === 'inline' || (each.kind === 'path' && isKnown(each.pattern));
  if (checksum !== undefined && (sources.length > 1 || sources.some(isLocal)))
    throw invalid('--checksum is for one URL or git repository');
  return sources;
}

export function readCopyRequest(settings: StageSettings, instruction: Instruction): CopyRequest {
  const written = wordsOf(instruction);
  const target = settings.word(instruction, written.pop() as string);
  const [chmod, unpack] = [settings.flag(instruction, 'chmod'), switchOf(instruction, 'unpack')];
  const exclude = flagsOf(instruction, 'exclude').map((each) => settings.expand(instruction, each));
  if (chmod !== undefined && isKnown(chmod)) parseChmod(chmod);
  new Exclusions(exclude.filter(isKnown));
  return {
    sources: sourcesOf(settings, instruction, written),
    destination: settings.resolve(target),
    intoDirectory: /(^|\/)\.{0,2}$/.test(target),
    chown: settings.flag(instruction, 'chown'),
    chmod,
    exclude,
    // BuildKit makes an ordinary copy of one that has both.
    link: switchOf(instruction, 'link') === true && chmod === undefined,
    parents: switchOf(instruction, 'parents') === true,
    unpacks: { path: unpack ?? instruction.keyword === 'ADD', url: unpack ?? false },
  };
}
