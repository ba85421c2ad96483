// Exclusions in the style of .dockerignore.

import { posix } from 'node:path';
import { isUint8Array } from 'node:util/types';
import { inContext, OvermountError } from '../../common/errors.js';
import { expectStrings, wrongArgument } from '../../common/expect.js';
import { decodeTextFile } from '../../common/text-file.js';
import type { Verdict } from '../view/walk.js';
import { Pattern } from './pattern.js';

interface Rule {
  pattern: Pattern;
  /** Written with `!`: it takes back an earlier exclusion. */
  exception: boolean;
}

function ruleOf(line: string): Rule {
  const exception = line.startsWith('!');
  const text = line.slice(exception ? 1 : 0).trim();
  if (text === '') throw new OvermountError('INVALID_FILTER', 'a "!" needs a pattern after it');
  return { exception, pattern: new Pattern(posix.normalize(text).replace(/^\/|\/$/g, '')) };
}

/**
 * Gives the patterns of a .dockerignore or .containerignore file, for the option `exclude`. `name` is the file's name
 * in error messages.
 */
export function parseIgnoreFile(content: string | Uint8Array, name = 'the ignore file'): string[] {
  if (typeof content !== 'string' && !isUint8Array(content)) {
    throw wrongArgument('content', 'a string or a Uint8Array', content);
  }
  const text =
    typeof content === 'string' ? content.replace(/^\ufeff/, '') : decodeTextFile(content, name, 'INVALID_FILTER');
  return text.split(/\r\n|\r|\n/).flatMap((line, index) => {
    if (line.startsWith('#') || line.trim() === '') return [];
    try {
      ruleOf(line.trim());
    } catch (error) {
      throw inContext(error, `${name}, line ${index + 1}`);
    }
    return line.trim();
  });
}

/** The last pattern that covers a path decides. */
export class Exclusions {
  readonly #rules: Rule[];

  constructor(patterns: readonly string[] = []) {
    const lines = expectStrings('options.exclude', patterns).map((line) => line.trim());
    this.#rules = lines.filter(Boolean).map(ruleOf);
  }

  judge(path: string, isDirectory: boolean): Verdict {
    const last = path === '' ? -1 : this.#rules.findLastIndex(({ pattern }) => pattern.covers(path));
    if (last < 0 || this.#rules[last]?.exception) return 'take';
    const reincludes = ({ exception, pattern }: Rule): boolean => exception && pattern.reachesInto(path);
    return isDirectory && this.#rules.slice(last + 1).some(reincludes) ? 'search' : 'skip';
  }
}
