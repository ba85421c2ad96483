// Finds the wrong values that need no build to be seen, so that they cost no work, and count in a skipped stage too.
import { type Containerfile, wordsOf } from '../language/containerfile.js';
import { during, type Instruction, jsonForm } from '../language/instruction.js';
import { StageSettings } from '../language/stage-settings.js';
import { checkSource } from './copy-action.js';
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
  for (const word of heredocs.length > 0 ? [] : wordsOf(instruction).slice(0, -1).filter(isKnown))
    checkSource(
      instruction,
      jsonForm(instruction.text) ? word : settings.expand(instruction, word),
      !flags.has('from'),
    );
}

export async function precheck({ stages }: Containerfile): Promise<void> {
  for (const step of stages.flatMap(({ steps }) => steps)) await during(step, async () => checkValues(step));
}
