// The instructions that change an image's config and no file.
import { constants } from 'node:os';
import { posix } from 'node:path';
import { isObject, type JsonObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { fromOciConfig, heritableConfig, type ImageConfig, toOciConfig } from '../../oci/config.js';
import { pairsOf, wordsOf } from './containerfile.js';
import { type Instruction, jsonForm } from './instruction.js';
import { expand, invalid } from './words.js';

const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';
const NANOSECONDS: Record<string, number> = { ns: 1, us: 1e3, µs: 1e3, ms: 1e6, s: 1e9, m: 60e9, h: 3600e9 };

function durationOf(name: string, text: string): number {
  if (!/^(0|(\d+(\.\d+)?([nuµm]?s|m|h))+)$/.test(text))
    throw invalid(`--${name} takes a duration such as 1m30s, but got ${quote(text)}`);
  const parts = [...text.matchAll(/([\d.]+)(\D+)/g)];
  return Math.round(
    parts.reduce((sum, [, number, unit]) => sum + Number(number) * (NANOSECONDS[unit as string] as number), 0),
  );
}

function healthcheckOf({ text, flags }: Instruction): JsonObject {
  if (/^NONE$/i.test(text)) return { Test: ['NONE'] };
  const command = text.slice('CMD'.length).trim();
  const args = jsonForm(command);
  const check: JsonObject = { Test: args ? ['CMD', ...args] : ['CMD-SHELL', command] };
  for (const [name, value] of flags) {
    if (name === 'retries' && !/^\d{1,9}$/.test(value))
      throw invalid(`--retries takes a whole number, but got ${quote(value)}`);
    const field = name.replace(/(?:^|-)(\w)/g, (_, letter) => letter.toUpperCase());
    check[field] = name === 'retries' ? Number(value) : durationOf(name, value);
  }
  return check;
}

function portsOf(word: string): string[] {
  const [, first, last = first, protocol = 'tcp'] =
    /^(\d+)(?:-(\d+))?(?:\/(tcp|udp|sctp))?$/.exec(word.toLowerCase()) ?? [];
  const count = Number(last) - Number(first) + 1;
  if (!(count > 0 && Number(last) <= 65535))
    throw invalid(`${quote(word)} is not a port, as in 80, 53/udp or 8000-8010`);
  return Array.from({ length: count }, (_, at) => `${Number(first) + at}/${protocol}`);
}

function checkSignal(name: string): string {
  const full = name.toUpperCase().replace(/^(SIG)?/, 'SIG');
  if (
    /^([1-9]\d?)$/.test(name) ||
    Object.hasOwn(constants.signals, full) ||
    /^SIGRTM(IN(\+\d+)?|AX(-\d+)?)$/.test(full)
  )
    return name;
  throw invalid(`${quote(name)} is not a signal`);
}

const asSet = (keys: string[]): JsonObject => Object.fromEntries(keys.map((key) => [key, {}]));

/** One stage's config as it grows, and the variables that its instructions see. */
export class StageSettings {
  readonly config: ImageConfig;
  /** Declared by ARG, here or in the stage that this one is built on. */
  readonly args: Map<string, string>;
  /** Docker's fields that the OCI's config lacks. */
  readonly #docker: JsonObject;
  readonly #ownVariables = new Set<string>();
  #hasOwnCommand = false;

  constructor(document: JsonObject, inherited?: ReadonlyMap<string, string>) {
    this.args = new Map(inherited);
    const config = heritableConfig(fromOciConfig(structuredClone(document)));
    this.#docker = isObject(config.extra?.config) ? config.extra.config : {};
    this.config = { ...config, extra: { ...config.extra, config: this.#docker } };
    if (this.#variable('PATH') === undefined) this.#setVariable('PATH', DEFAULT_PATH);
  }

  get document(): JsonObject {
    return toOciConfig(this.config);
  }

  get shell(): string[] {
    const { Shell: shell } = this.#docker;
    return Array.isArray(shell) && shell.length > 0 ? shell.map(String) : ['/bin/sh', '-c'];
  }

  /** The base's ONBUILD instructions, which the new image does not inherit. */
  takeTriggers(): string[] {
    const { OnBuild: triggers } = this.#docker;
    delete this.#docker.OnBuild;
    return Array.isArray(triggers) ? triggers.map(String) : [];
  }

  /** An ENV wins over an ARG of the same name. */
  readonly lookup = (name: string): string | undefined => this.#variable(name) ?? this.args.get(name);

  expand({ escape: mark }: Instruction, text: string): string {
    return expand(text, mark, this.lookup);
  }

  /** In a JSON array, quotes have been dealt with already. */
  word(instruction: Instruction, written: string): string {
    return expand(written, instruction.escape, this.lookup, jsonForm(instruction.text) !== undefined);
  }

  words(instruction: Instruction): string[] {
    return wordsOf(instruction).map((written) => this.word(instruction, written));
  }

  flag(instruction: Instruction, name: string): string | undefined {
    const value = instruction.flags.get(name);
    return value === undefined ? undefined : this.expand(instruction, value);
  }

  /** From the working directory. */
  resolve(path: string): string {
    return posix.resolve('/', this.config.workingDir ?? '', path);
  }

  addLabels(pairs: Iterable<readonly [string, string]>): void {
    this.config.labels = { ...this.config.labels, ...Object.fromEntries(pairs) };
  }

  /** Gives the directories that the instruction wants to exist. */
  apply(instruction: Instruction): string[] {
    const { config } = this;
    const { keyword, text, trailer } = instruction;
    const command = (): string[] => jsonForm(text) ?? [...this.shell, text];
    const words = (): string[] => this.words(instruction);
    switch (keyword) {
      case 'ENV':
        for (const [name, value] of this.#pairs(instruction)) this.#setVariable(name, value);
        break;
      case 'LABEL':
        this.addLabels(this.#pairs(instruction));
        break;
      case 'WORKDIR':
        config.workingDir = this.resolve(this.expand(instruction, text));
        return [config.workingDir];
      case 'VOLUME':
        if (words().includes('')) throw invalid('a volume needs a path');
        config.volumes = { ...config.volumes, ...asSet(words()) };
        break;
      case 'USER':
        config.user = this.expand(instruction, text);
        break;
      case 'CMD':
        [config.cmd, this.#hasOwnCommand] = [command(), true];
        break;
      case 'ENTRYPOINT':
        // The base's arguments were meant for the base's program.
        [config.entrypoint, config.cmd] = [command(), this.#hasOwnCommand ? config.cmd : undefined];
        break;
      case 'EXPOSE':
        config.exposedPorts = {
          ...config.exposedPorts,
          ...asSet((words().join(' ').match(/\S+/g) ?? []).flatMap(portsOf)),
        };
        break;
      case 'STOPSIGNAL':
        config.stopSignal = checkSignal(this.expand(instruction, text));
        break;
      case 'MAINTAINER':
        config.author = text;
        break;
      case 'SHELL':
        this.#docker.Shell = jsonForm(text);
        break;
      case 'HEALTHCHECK':
        this.#docker.Healthcheck = healthcheckOf(instruction);
        break;
      case 'ONBUILD':
        this.#docker.OnBuild = [...this.takeTriggers(), text + trailer];
    }
    return [];
  }

  /** All of one instruction's values see the variables as they were before it. */
  #pairs(instruction: Instruction): [string, string][] {
    return pairsOf(instruction).map(([name, value]) => {
      const key = this.expand(instruction, name);
      if (key === '') throw invalid(`the name ${quote(name)} is empty`);
      return [key, this.expand(instruction, value)];
    });
  }

  #variable(name: string): string | undefined {
    return this.config.env?.findLast((each) => each.startsWith(`${name}=`))?.slice(name.length + 1);
  }

  #setVariable(name: string, value: string): void {
    // As buildah orders them: the base's, and then the stage's own as they were first set.
    const env = (this.config.env ?? []).filter((each) => this.#ownVariables.has(name) || !each.startsWith(`${name}=`));
    const at = env.findLastIndex((each) => each.startsWith(`${name}=`));
    this.config.env = at < 0 ? [...env, `${name}=${value}`] : env.with(at, `${name}=${value}`);
    this.#ownVariables.add(name);
  }
}
