// Finds the wrong values that need no build to be seen, so that they cost no work, and count in a skipped stage too.
import { type Containerfile, wordsOf } from '../language/containerfile.js';
import { during, type Instruction } from '../language/instruction.js';
import { StageSettings } from '../language/stage-settings.js';
import { readSource } from './copy-action.js';
import { modeOf } from './copy-into.js';
import { networkOf } from './run-action.js';

const isKnown = (text: string): boolean => !text.includes('$');

function checkValues(instruction: Instruction): void {
  const { keyword, flags, source, heredocs } = instruction;
  const settings = new StageSettings({});
  if (keyword === 'RUN') networkOf(instruction);
  if (keyword !== 'COPY' && keyword !== 'ADD') {
    if (keyword === 'HEALTHCHECK' || isKnown(source)) settings.apply(instruction);
    return;
  }
  if (isKnown(flags.get('chmod') ?? '')) modeOf(settings.flag(instruction, 'chmod'));
  const sources = heredocs.length > 0 ? [] : wordsOf(instruction).slice(0, -1);
  for (const written of sources.filter(isKnown)) readSource(settings, instruction, written);
}

export async function precheck({ stages }: Containerfile): Promise<void> {
  for (const step of stages.flatMap(({ steps }) => steps)) await during(step, async () => checkValues(step));
}
