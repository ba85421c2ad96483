// Checks the form of each instruction, and groups the instructions into stages.
import { quote } from '../../common/text.js';
import { Budget, checkBound } from './bounds.js';
import { atLine, type Instruction, jsonForm, wordsOf } from './instruction.js';
import { type OnError, readInstructions, stopAtFirst } from './lines.js';
import { expand, invalid, splitWords, UNKNOWN } from './words.js';

export interface StagePlan {
  index: number;
  /** Its alias, in lower case, or else its index. */
  name: string;
  from: Instruction;
  steps: Instruction[];
}

export interface Containerfile {
  /** The ARGs before the first FROM. */
  args: Instruction[];
  stages: StagePlan[];
}

const KEYWORDS =
  'FROM RUN COPY ADD ARG ENV LABEL WORKDIR USER CMD ENTRYPOINT EXPOSE VOLUME STOPSIGNAL SHELL HEALTHCHECK ONBUILD MAINTAINER'.split(
    ' ',
  );
/** The instructions whose variables the builder does not expand. */
const LITERAL = ['RUN', 'CMD', 'ENTRYPOINT', 'SHELL', 'HEALTHCHECK', 'ONBUILD', 'MAINTAINER'];
const MAY_BE_BARE = ['RUN', 'CMD', 'ENTRYPOINT'];
const FLAGS: Record<string, string[]> = {
  FROM: ['platform'],
  RUN: ['mount', 'network', 'security', 'device'],
  COPY: ['from', 'chown', 'chmod', 'link', 'parents', 'exclude'],
  ADD: ['chown', 'chmod', 'link', 'exclude', 'checksum', 'keep-git-dir', 'unpack'],
  HEALTHCHECK: ['interval', 'timeout', 'start-period', 'start-interval', 'retries'],
};
const SWITCHES = ['link', 'parents', 'keep-git-dir', 'unpack'];
const REPEATABLE = ['mount', 'exclude', 'device'];

/** The names and values of ENV or LABEL, not yet expanded. `NAME VALUE`, without `=`, takes the rest of the line. */
export function pairsOf({ keyword, text, escape: mark }: Instruction): [string, string][] {
  const words = splitWords(text, mark);
  const [first = ''] = words;
  if (!first.includes('=') && words.length > 1) return [[first, text.slice(first.length).trim()]];
  return words.map((word) => {
    const equals = word.indexOf('=');
    if (equals < 1) throw invalid(`${keyword} takes NAME=VALUE, but got ${quote(word)}`);
    return [word.slice(0, equals), word.slice(equals + 1)];
  });
}

export function triggerOf({ text, trailer, origin, line, escape: mark }: Instruction): Instruction {
  const [trigger] = readInstructions(`# escape=${mark}\n#\n${text}${trailer}`, origin);
  if (!trigger) throw invalid('ONBUILD takes an instruction');
  return { ...trigger, line };
}

function checkArguments(instruction: Instruction): void {
  const { keyword, text, heredocs } = instruction;
  const words = wordsOf(instruction);
  const expect = (holds: unknown, what: string): void => {
    if (!holds) throw invalid(`${keyword} takes ${what}`);
  };
  if (keyword === 'FROM') {
    const isNamed = words.length === 3 && /^as$/i.test(words[1] ?? '') && /^[a-z][\w.-]*$/i.test(words[2] ?? '');
    expect(words.length === 1 || isNamed, 'IMAGE, or IMAGE AS NAME with a name that begins with a letter');
  }
  if (keyword === 'COPY' || keyword === 'ADD') {
    expect(words.length > 1, 'at least one source, and a destination');
    expect(!heredocs.some(({ marker }) => marker === words.at(-1)), 'a heredoc as a source, not as its destination');
  }
  if (keyword === 'VOLUME' || (keyword === 'RUN' && text)) expect(words.length > 0, 'at least one argument');
  if (keyword === 'USER' || keyword === 'STOPSIGNAL') expect(words.length === 1, 'one argument');
  if (keyword === 'SHELL') expect(jsonForm(text)?.length, 'a JSON array, such as ["/bin/bash", "-c"]');
  if (keyword === 'HEALTHCHECK') expect(/^(NONE$|CMD\s+(?!\s|\[\s*\]$))/i.test(text), 'NONE, or CMD and a command');
  if (keyword === 'ENV' || keyword === 'LABEL') pairsOf(instruction);
  if (keyword === 'ONBUILD') checkTrigger(triggerOf(instruction));
}

function checkFlags({ keyword, flags }: Instruction): void {
  const [known, seen] = [FLAGS[keyword] ?? [], new Set<string>()];
  for (const [name, value] of flags) {
    const others = known.length > 0 ? `, only ${known.map((each) => `--${each}`).join(', ')}` : '';
    if (!known.includes(name)) throw invalid(`${keyword} --${name} is not supported${others}`);
    if (seen.has(name) && !REPEATABLE.includes(name)) throw invalid(`the flag --${name} is given twice`);
    seen.add(name);
    if (!SWITCHES.includes(name) && value === undefined) throw invalid(`${keyword} --${name} needs a value, after "="`);
    if (SWITCHES.includes(name) && !/^(true|false)$/i.test(value ?? 'true'))
      throw invalid(`--${name} takes true or false, but got ${quote(value as string)}`);
  }
}

export function checkInstruction(instruction: Instruction): void {
  const { keyword, text, heredocs, escape: mark } = instruction;
  if (!KEYWORDS.includes(keyword)) throw invalid(`${quote(keyword)} is not an instruction`);
  checkFlags(instruction);
  if (text === '' && !MAY_BE_BARE.includes(keyword)) throw invalid(`${keyword} needs arguments`);
  checkArguments(instruction);
  if (LITERAL.includes(keyword)) return;
  const variables = { lookup: () => UNKNOWN, budget: new Budget() };
  for (const word of jsonForm(text) ? [] : splitWords(text, mark)) expand(word, mark, variables);
  for (const { content, expands } of heredocs) if (expands) expand(content, '\\', variables, true);
}

export function checkTrigger(trigger: Instruction): void {
  if (['FROM', 'MAINTAINER', 'ONBUILD'].includes(trigger.keyword))
    throw invalid(`${trigger.keyword} cannot follow ONBUILD`);
  checkInstruction(trigger);
}

/** If `onError` returns, the faulty instruction is left out. A faulty FROM still begins a stage, from an unknown image. */
export function parseContainerfile(content: string, origin: string, onError: OnError = stopAtFirst): Containerfile {
  const file: Containerfile = { args: [], stages: [] };
  for (const instruction of readInstructions(content, origin, onError)) {
    const [stage, index, isFrom] = [file.stages.at(-1), file.stages.length, instruction.keyword === 'FROM'];
    if (isFrom) checkBound('stages', index + 1, `the number of stages in ${origin}`);
    const name = (isFrom && splitWords(instruction.text, instruction.escape)[2]?.toLowerCase()) || `${index}`;
    try {
      checkInstruction(instruction);
      if (isFrom) file.stages.push({ index, name, from: instruction, steps: [] });
      else if (stage) stage.steps.push(instruction);
      else if (instruction.keyword === 'ARG') file.args.push(instruction);
      else throw invalid('only ARG may come before the first FROM');
    } catch (error) {
      onError(atLine(error, instruction));
      if (isFrom) file.stages.push({ index, name, from: { ...instruction, flags: [], text: UNKNOWN }, steps: [] });
    }
  }
  if (file.stages.length === 0) onError(invalid(`${origin} has no FROM`));
  return file;
}
