// ARG, and the values that the caller gives.

import { quote } from '../../common/text.js';
import { formatPlatform, hostPlatform, type Platform } from '../../oci/platform.js';
import type { Instruction } from './instruction.js';
import { expand, invalid, type Lookup, splitWords } from './words.js';

/** They reach RUN without an ARG, and count neither for the cache nor in the history. */
const PROXY = /^((http|https|ftp|no|all)_proxy|(HTTP|HTTPS|FTP|NO|ALL)_PROXY)$/;

function platformArguments(prefix: string, platform: Platform): [string, string][] {
  const values = {
    PLATFORM: formatPlatform(platform),
    OS: platform.os,
    ARCH: platform.architecture,
    VARIANT: platform.variant ?? '',
  };
  return Object.entries(values).map(([name, value]) => [prefix + name, value]);
}

export class Arguments {
  /** What FROM sees, and what a stage gets by declaring a name again. */
  readonly global: Map<string, string>;
  readonly #given: Map<string, string>;
  readonly #declared = new Set<string>();

  constructor(given: Readonly<Record<string, string>>, target: Platform) {
    this.#given = new Map(Object.entries(given));
    const builtIn = [...platformArguments('BUILD', hostPlatform()), ...platformArguments('TARGET', target)];
    this.global = new Map(builtIn.map(([name, value]) => [name, this.#given.get(name) ?? value]));
  }

  readonly lookup: Lookup = (name) => this.global.get(name);

  get proxies(): [string, string][] {
    return [...this.#given].filter(([name]) => PROXY.test(name));
  }

  /** Those that were given and that no ARG has asked for. */
  get unused(): string[] {
    return [...this.#given.keys()].filter(
      (name) => !this.#declared.has(name) && !this.global.has(name) && !PROXY.test(name),
    );
  }

  declare({ text, escape: mark }: Instruction, scope: Map<string, string>, lookup: Lookup): void {
    for (const word of splitWords(text, mark)) {
      const [, name, fallback] = /^([^=]+)(?:=(.*))?$/s.exec(word) ?? [];
      if (name === undefined) throw invalid(`ARG takes NAME or NAME=VALUE, but got ${quote(word)}`);
      this.#declared.add(name);
      const value =
        this.#given.get(name) ?? (fallback === undefined ? this.global.get(name) : expand(fallback, mark, lookup));
      if (value !== undefined) scope.set(name, value);
    }
  }
}
