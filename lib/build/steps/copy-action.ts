// Turns a COPY or an ADD into the parts that it reads, without reading them before that is needed.

import { join, posix } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import { drain } from '../../common/source.js';
import { quote } from '../../common/text.js';
import type { Scratch } from '../../sys/mounts/scratch.js';
import { Fingerprint } from '../cache/fingerprint.js';
import type { Job } from '../job.js';
import { wordsOf } from '../language/containerfile.js';
import type { Instruction } from '../language/instruction.js';
import type { StageSettings } from '../language/stage-settings.js';
import { expand, invalid } from '../language/words.js';
import type { Action } from './action.js';
import { nop } from './action.js';
import { download } from './add-url.js';
import { type Copy, copyInto, modeOf } from './copy-into.js';
import type { SourceTree } from './copy-parts.js';
import { inlinePart, localParts, type Origin, type Part, remotePart } from './copy-parts.js';

const isUrl = (word: string): boolean => /^https?:\/\//i.test(word);
const isGit = (word: string): boolean =>
  /^(git@|git:\/\/|ssh:\/\/)/.test(word) || (isUrl(word) && /\.git(#.*)?$/.test(word));

function checkSource({ keyword, flags }: Instruction, word: string): void {
  if (word === '') throw invalid('a source is empty');
  if (isGit(word)) throw invalid(`${keyword} of a git repository is not supported`);
  if (isUrl(word) && (keyword === 'COPY' || !URL.canParse(word)))
    throw invalid(keyword === 'COPY' ? 'COPY takes no URL; use ADD' : 'its URL is malformed');
  if (!flags.has('from') && /^\.\.(\/|$)/.test(posix.normalize(word))) {
    throw new OvermountError('UNSAFE_PATH', `${quote(word)} lies outside the build context`, { path: word });
  }
}

/** Expands and checks one source, as it is written. Gives the heredoc too, if it names one. */
export function readSource(settings: StageSettings, instruction: Instruction, written: string) {
  const word = settings.word(instruction, written);
  const heredoc = instruction.heredocs.find(({ marker }) => marker === written);
  if (!heredoc) checkSource(instruction, word);
  return { word, heredoc };
}

export function copyAction(
  job: Job,
  settings: StageSettings,
  instruction: Instruction,
  sourceTree: SourceTree | undefined,
): Action & AsyncDisposable {
  const written = wordsOf(instruction);
  const sources = written.slice(0, -1).map((each) => readSource(settings, instruction, each));
  const [words, heredocs] = [sources.map(({ word }) => word), sources.map(({ heredoc }) => heredoc)];
  const target = settings.word(instruction, written.at(-1) as string);
  const checksum = settings.flag(instruction, 'checksum');
  const inline = heredocs.map(
    (each) => each && (each.expands ? expand(each.content, '\\', settings.lookup, true) : each.content),
  );
  if (checksum !== undefined && (words.length > 1 || !isUrl(words[0] ?? '')))
    throw invalid('--checksum is for one URL');
  const copy: Copy = {
    destination: settings.resolve(target),
    intoDirectory: /(^|\/)\.{0,2}$/.test(target) || words.length > 1,
    chown: settings.flag(instruction, 'chown'),
    mode: modeOf(settings.flag(instruction, 'chmod')),
    keepsOwners: sourceTree !== undefined,
  };
  let origin: (Origin & Partial<AsyncDisposable>) | undefined;
  let downloads: Scratch | undefined;
  const fetched = new Map<number, Part>();

  async function partsOf(word: string, at: number): Promise<Part[]> {
    if (heredocs[at]) return [inlinePart(heredocs[at].name, inline[at] as string)];
    if (!isUrl(word)) {
      origin ??= await (sourceTree ? sourceTree.open() : job.context());
      return localParts(origin, word, instruction.keyword === 'ADD', job.task);
    }
    downloads ??= await job.store.stage(job.task.signal);
    const fetch = (path: string) =>
      download(new URL(word), path, checksum, job.http, { ...job.task, onProgress: job.options.onProgress });
    if (!fetched.has(at)) fetched.set(at, await remotePart(new URL(word), join(downloads.path, `${at}`), fetch));
    return [fetched.get(at) as Part];
  }
  async function allParts(): Promise<Part[]> {
    const parts: Part[] = [];
    for (const [at, word] of words.entries()) parts.push(...(await partsOf(word, at)));
    if (parts.length > 0) return parts;
    throw new OvermountError('NOT_FOUND', `nothing in ${origin?.label} matches ${words.map(quote).join(' or ')}`);
  }

  const known = sourceTree?.identity ?? checksum;
  return {
    description: nop(instruction.source),
    identity: known && JSON.stringify([copy, words, inline, known]),
    async fingerprint() {
      const print = new Fingerprint(copy, job.task);
      for (const part of await allParts()) await drain(print.tap(part));
      return print.digest();
    },
    async perform(workspace, cached) {
      const print = cached ? new Fingerprint(copy, job.task) : undefined;
      const parts = (await allParts()).map((part) => (print ? { ...part, tar: () => print.tap(part) } : part));
      if ((copy.chown ?? copy.mode) !== undefined && parts.some(({ unpacked }) => unpacked)) {
        const note = '--chown and --chmod do not apply to what an archive holds';
        job.options.onWarning?.(`${instruction.origin}, line ${instruction.line}: ${note}`);
      }
      const paths = await copyInto(workspace, copy, parts);
      return { paths: sourceTree && paths, fingerprint: print?.digest() };
    },
    async [Symbol.asyncDispose]() {
      await using _downloads = downloads;
      await origin?.[Symbol.asyncDispose]?.();
    },
  };
}
