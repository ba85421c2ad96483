// Checks a whole Containerfile before anything is built, and groups its instructions into stages.
import { quote } from '../../common/text.js';
import { atLine, type Instruction, jsonForm, readInstructions } from './instruction.js';
import { expand, invalid, splitWords } from './words.js';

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
/** Those whose arguments are a shell's, or nobody's, to expand. */
const LITERAL = ['RUN', 'CMD', 'ENTRYPOINT', 'SHELL', 'HEALTHCHECK', 'ONBUILD', 'MAINTAINER'];
const FLAGS: Record<string, string[]> = {
  FROM: ['platform'],
  RUN: ['network'],
  COPY: ['from', 'chown', 'chmod'],
  ADD: ['chown', 'chmod', 'checksum'],
  HEALTHCHECK: ['interval', 'timeout', 'start-period', 'start-interval', 'retries'],
};

/** Its arguments, still with their quotes, unless they are a JSON array. */
export const wordsOf = ({ text, escape: mark }: Instruction): string[] => jsonForm(text) ?? splitWords(text, mark);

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

function triggerOf({ text, trailer, origin, escape: mark }: Instruction): Instruction {
  const [trigger] = readInstructions(`# escape=${mark}\n${text}${trailer}`, origin);
  if (!trigger) throw invalid('ONBUILD takes an instruction');
  return trigger;
}

function checkArguments(instruction: Instruction): void {
  const { keyword, text } = instruction;
  const words = wordsOf(instruction);
  const expect = (holds: unknown, what: string): void => {
    if (!holds) throw invalid(`${keyword} takes ${what}`);
  };
  if (keyword === 'FROM') {
    const isNamed = words.length === 3 && /^as$/i.test(words[1] ?? '') && /^[a-z][\w.-]*$/i.test(words[2] ?? '');
    expect(words.length === 1 || isNamed, 'IMAGE, or IMAGE AS NAME with a name that begins with a letter');
  }
  if (keyword === 'COPY' || keyword === 'ADD') expect(words.length > 1, 'at least one source, and a destination');
  if (keyword === 'RUN' || keyword === 'VOLUME') expect(words.length > 0, 'at least one argument');
  if (keyword === 'USER' || keyword === 'STOPSIGNAL') expect(words.length === 1, 'one argument');
  if (keyword === 'SHELL') expect(jsonForm(text)?.length, 'a JSON array, such as ["/bin/bash", "-c"]');
  if (keyword === 'HEALTHCHECK') expect(/^(NONE$|CMD\s)/i.test(text), 'NONE, or CMD and a command');
  if (keyword === 'ENV' || keyword === 'LABEL') pairsOf(instruction);
  if (keyword === 'ONBUILD') checkTrigger(triggerOf(instruction));
}

function check(instruction: Instruction): void {
  const { keyword, flags, text, heredocs, escape: mark } = instruction;
  if (!KEYWORDS.includes(keyword)) throw invalid(`${quote(keyword)} is not an instruction`);
  for (const [name, value] of flags) {
    const known = FLAGS[keyword]?.map((each) => `--${each}`) ?? [];
    if (!known.includes(`--${name}`))
      throw invalid(`${keyword} --${name} is not supported${known.length > 0 ? `, only ${known.join(', ')}` : ''}`);
    if (value === '') throw invalid(`${keyword} --${name} needs a value, after "="`);
  }
  if (text === '') throw invalid(`${keyword} needs arguments`);
  checkArguments(instruction);
  if (LITERAL.includes(keyword)) return;
  for (const word of [...flags.values(), ...(jsonForm(text) ? [] : [text])]) expand(word, mark, () => 'set');
  for (const { content, expands } of heredocs) if (expands) expand(content, '\\', () => 'set', true);
}

export function checkTrigger(trigger: Instruction): void {
  if (['FROM', 'MAINTAINER', 'ONBUILD'].includes(trigger.keyword))
    throw invalid(`${trigger.keyword} cannot follow ONBUILD`);
  check(trigger);
}

export function parseContainerfile(content: string, origin: string): Containerfile {
  const file: Containerfile = { args: [], stages: [] };
  for (const instruction of readInstructions(content, origin)) {
    try {
      check(instruction);
      const [stage, index] = [file.stages.at(-1), file.stages.length];
      if (instruction.keyword === 'FROM') {
        const name = wordsOf(instruction)[2]?.toLowerCase() ?? `${index}`;
        if (file.stages.some((other) => other.name === name))
          throw invalid(`another stage has the name ${quote(name)}`);
        file.stages.push({ index, name, from: instruction, steps: [] });
      } else if (stage) stage.steps.push(instruction);
      else if (instruction.keyword === 'ARG') file.args.push(instruction);
      else throw invalid('only ARG may come before the first FROM');
    } catch (error) {
      throw atLine(error, instruction);
    }
  }
  if (file.stages.length === 0) throw invalid(`${origin} has no FROM`);
  return file;
}
