// What one RUN asks for, with the values of its flags checked.
import { quote } from '../../common/text.js';
import { flagOf, flagsOf, type Instruction } from './instruction.js';
import { type MountRequest, parseMount } from './mount-request.js';
import type { StageSettings } from './stage-settings.js';
import { invalid } from './words.js';

export interface RunRequest {
  network: 'default' | 'host' | 'none';
  mounts: MountRequest[];
  /** Why this valid instruction cannot be carried out here. */
  refusal: string | undefined;
}

function choiceOf<T extends string>(instruction: Instruction, name: string, choices: [T, ...T[]]): T {
  const asked = flagOf(instruction, name) || choices[0];
  if (choices.includes(asked as T)) return asked as T;
  throw invalid(`--${name} takes ${choices.slice(0, -1).join(', ')} or ${choices.at(-1)}, but got ${quote(asked)}`);
}

export function readRunRequest(settings: StageSettings, instruction: Instruction): RunRequest {
  const isInsecure = choiceOf(instruction, 'security', ['sandbox', 'insecure']) === 'insecure';
  const wanted = isInsecure ? '--security=insecure' : flagOf(instruction, 'device') && '--device';
  const expand = (value: string): string => settings.expand(instruction, value);
  return {
    network: choiceOf(instruction, 'network', ['default', 'host', 'none']),
    mounts: flagsOf(instruction, 'mount').flatMap(
      (text) => parseMount(text, expand, (path) => settings.resolve(path)) ?? [],
    ),
    refusal: wanted ? `RUN ${wanted} is not supported: a step never gets the host's privileges or devices` : undefined,
  };
}
