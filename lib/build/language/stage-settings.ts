// The instructions that change an image's config and no file.
import { posix } from 'node:path';
import { isObject, type JsonObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { fromOciConfig, heritableConfig, type ImageConfig, toOciConfig } from '../../oci/config.js';
import type { Arguments } from './arguments.js';
import type { Budget } from './bounds.js';
import { checkSignal, healthcheckOf, portsOf } from './config-values.js';
import { pairsOf } from './containerfile.js';
import { flagOf, type Instruction, jsonForm, wordsOf } from './instruction.js';
import { expand, invalid, isKnown, type Variables } from './words.js';

const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';
/** What one port counts as in the budget: it takes far more memory than its few characters. */
const PORT_COST = 128;

/** One stage's config as it grows, and the variables that its instructions see. */
export class StageSettings implements Variables {
  readonly config: ImageConfig;
  readonly budget: Budget;
  /** Declared by ARG, here or in the stage that this one is built on, and not set by an ENV since. */
  readonly args: Map<string, string>;
  /** The build's own, which FROM sees. */
  readonly globals: Arguments;
  /** Docker's fields that the OCI's config lacks. */
  readonly #docker: JsonObject;
  /** The config's variables, each as `NAME=VALUE`. */
  readonly #env: Map<string, string>;
  readonly #labels: Map<string, string>;
  readonly #ports = new Set<string>();
  readonly #volumes = new Set<string>();
  #hasOwnCommand = false;

  constructor(document: JsonObject, args: Arguments, inherited?: ReadonlyMap<string, string>) {
    this.args = new Map(inherited);
    this.globals = args;
    this.budget = args.budget;
    // Each stage has its own copy of what it inherits.
    this.budget.spend(JSON.stringify(document.config ?? {}).length + this.args.size);
    const config = heritableConfig(fromOciConfig(structuredClone(document)));
    this.#docker = isObject(config.extra?.config) ? config.extra.config : {};
    this.config = { ...config, extra: { ...config.extra, config: this.#docker } };
    this.#env = new Map(config.env?.map((each) => [each.split('=', 1)[0] as string, each]));
    this.#labels = new Map(Object.entries(config.labels ?? {}));
    if (!this.#env.has('PATH')) this.#env.set('PATH', `PATH=${DEFAULT_PATH}`);
  }

  get document(): JsonObject {
    const { config } = this;
    const joined = (old: JsonObject | undefined, keys: Set<string>) =>
      keys.size > 0 ? { ...old, ...Object.fromEntries([...keys].map((key) => [key, {}])) } : old;
    return toOciConfig({
      ...config,
      env: [...this.#env.values()],
      labels: this.#labels.size > 0 || config.labels ? Object.fromEntries(this.#labels) : undefined,
      exposedPorts: joined(config.exposedPorts, this.#ports),
      volumes: joined(config.volumes, this.#volumes),
    });
  }

  /** What RUN has, each as `NAME=VALUE`. */
  get environment(): string[] {
    const args = [...this.args].map(([name, value]) => [name, `${name}=${value}`] as const);
    const all = [...new Map([...this.#env, ...args]).values()];
    this.budget.spend(all.reduce((sum, each) => sum + each.length, 0));
    return all;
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

  /** Of an ARG and an ENV with one name, the later wins. */
  lookup(name: string): string | undefined {
    return this.args.get(name) ?? this.#env.get(name)?.slice(name.length + 1);
  }

  expand({ escape: mark }: Instruction, text: string): string {
    return expand(text, mark, this);
  }

  /** In a JSON array, a lone apostrophe is part of a name. */
  word(instruction: Instruction, written: string): string {
    const isLone = (mark: string): boolean => written.split(mark).length % 2 === 0;
    const keepsQuotes = instruction.text.startsWith('[') && !/^["']/.test(written) && ['"', "'"].some(isLone);
    return expand(written, instruction.escape, this, keepsQuotes);
  }

  /** Returns a flag's expanded value, or undefined if the flag is absent or empty. */
  flag(instruction: Instruction, name: string): string | undefined {
    return this.expand(instruction, flagOf(instruction, name) ?? '') || undefined;
  }

  /** What its `--from` names. As in FROM, an argument from before the first stage will do. */
  from(instruction: Instruction): string {
    const lookup = (name: string): string | undefined => this.lookup(name) ?? this.globals.lookup(name);
    return expand(flagOf(instruction, 'from') ?? '', instruction.escape, { lookup, budget: this.budget });
  }

  /** Makes a path absolute, from the working directory. */
  resolve(path: string): string {
    this.budget.spend(this.config.workingDir?.length ?? 0);
    return posix.resolve('/', this.config.workingDir ?? '', path);
  }

  /** The value undefined removes the label. */
  setLabel(name: string, value: string | undefined): void {
    if (value === undefined) this.#labels.delete(name);
    else this.#labels.set(name, value);
  }

  /** For any instruction but FROM, RUN, COPY and ADD. */
  apply(instruction: Instruction): void {
    const { config } = this;
    const { keyword, text, trailer } = instruction;
    const command = (): string[] => jsonForm(text) ?? [...this.shell, text];
    switch (keyword) {
      case 'ARG':
        this.globals.declare(instruction, this, (name, value) => this.args.set(name, value));
        break;
      case 'ENV':
        for (const [name, value] of this.#pairs(instruction)) {
          this.#env.set(name, `${name}=${value}`);
          this.args.delete(name);
        }
        break;
      case 'LABEL':
        for (const [name, value] of this.#pairs(instruction)) this.setLabel(name, value);
        break;
      case 'WORKDIR':
        config.workingDir = this.resolve(this.expand(instruction, text));
        break;
      case 'VOLUME':
        this.#addVolumes(instruction);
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
        this.#addPorts(instruction);
        break;
      case 'STOPSIGNAL':
        config.stopSignal = this.expand(instruction, text);
        if (isKnown(config.stopSignal)) checkSignal(config.stopSignal);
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
  }

  #addVolumes(instruction: Instruction): void {
    for (const written of wordsOf(instruction)) {
      const path = this.word(instruction, written.trim());
      if (path === '') throw invalid('a volume needs a path');
      this.#volumes.add(path);
    }
  }

  #addPorts(instruction: Instruction): void {
    const words = wordsOf(instruction).flatMap((written) => this.word(instruction, written).match(/\S+/g) ?? []);
    for (const word of words.filter(isKnown)) {
      const ports = portsOf(word);
      this.budget.spend(ports.length * PORT_COST);
      for (const port of ports) this.#ports.add(port);
    }
  }

  /** All of one instruction's values see the variables as they were before it. */
  #pairs(instruction: Instruction): [string, string][] {
    return pairsOf(instruction).map(([name, value]) => {
      const key = this.expand(instruction, name);
      if (key === '') throw invalid(`the name ${quote(name)} is empty`);
      return [key, this.expand(instruction, value)];
    });
  }
}
