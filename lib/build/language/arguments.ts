// ARG, and the values that the caller gives.

import { formatPlatform, hostPlatform, type Platform } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import { Budget } from './bounds.js';
import type { Instruction } from './instruction.js';
import { expand, invalid, splitWords, type Variables } from './words.js';

/** They reach RUN without an ARG, and count neither for the cache nor in the history. */
const PROXY = /^(http|https|ftp|no|all)_proxy$/i;
/** The builder itself reads these, so they need no ARG. */
const RESERVED = /^(BUILDKIT_\w+|SOURCE_DATE_EPOCH)$/;

function platformArguments(prefix: string, platform: Platform): [string, string][] {
  const values = {
    PLATFORM: formatPlatform(platform),
    OS: platform.os,
    OSVERSION: '',
    ARCH: platform.architecture,
    VARIANT: platform.variant ?? '',
  };
  return Object.entries(values).map(([name, value]) => [prefix + name, value]);
}

/** A build's arguments. As `Variables`, it gives the global ones, which FROM sees. */
export class Arguments implements Variables {
  readonly budget = new Budget();
  /** For an argument that has no value, or whose default uses such a one: the name that is to be given. */
  readonly #wanted = new Map<string, string>();
  /** What a stage gets by declaring a name again. */
  readonly #global: Map<string, string>;
  readonly #given: Map<string, string>;
  readonly #declared = new Set<string>();

  constructor(given: Readonly<Record<string, string>>, target: Platform, targetStage: string) {
    this.#given = new Map(Object.entries(given));
    const builtIn = [...platformArguments('BUILD', hostPlatform()), ...platformArguments('TARGET', target)];
    builtIn.push(['TARGETSTAGE', targetStage]);
    this.#global = new Map(builtIn.map(([name, value]) => [name, this.#given.get(name) ?? value]));
  }

  lookup(name: string): string | undefined {
    return this.#global.get(name);
  }

  /** The proxy variables, each in upper and lower case, since programs disagree on which they read. */
  get proxies(): Map<string, string> {
    const given = [...this.#given].filter(([name]) => PROXY.test(name));
    const both = given.flatMap(([name, value]) =>
      [name.toLowerCase(), name.toUpperCase()].map((each) => [each, value]),
    );
    return new Map([...(both as [string, string][]), ...given]);
  }

  /** The names of the given arguments that no ARG declares. */
  get unused(): string[] {
    return [...this.#given.keys()].filter(
      (name) => !this.#declared.has(name) && !this.#global.has(name) && !PROXY.test(name) && !RESERVED.test(name),
    );
  }

  /** Returns an argument that the text uses, and that has neither a default nor a given value. */
  wantedBy(text: string): string | undefined {
    return [...text.matchAll(/\$\{?(\w+)/g)].map(([, name = '']) => this.#wanted.get(name)).find(Boolean);
  }

  /** An ARG before the first FROM. */
  declareGlobal(instruction: Instruction): void {
    this.declare(instruction, this, (name, value) => this.#global.set(name, value));
  }

  declare({ text, escape: mark }: Instruction, scope: Variables, set: (name: string, value: string) => void): void {
    for (const word of splitWords(text, mark)) {
      const [, name, fallback] = /^([^=]+)(?:=(.*))?$/s.exec(word) ?? [];
      if (name === undefined) throw invalid(`ARG takes NAME or NAME=VALUE, but got ${quote(word)}`);
      this.#declared.add(name);
      const value =
        this.#given.get(name) ?? (fallback === undefined ? this.#global.get(name) : expand(fallback, mark, scope));
      const wanted = value === undefined ? name : this.#given.has(name) ? undefined : this.wantedBy(fallback ?? '');
      if (wanted !== undefined) this.#wanted.set(name, wanted);
      if (value !== undefined) set(name, value);
    }
  }
}
