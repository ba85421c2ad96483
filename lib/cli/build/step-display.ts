// Shows a build's steps, and what they print, on standard error.
import { StringDecoder } from 'node:string_decoder';
import { isatty } from 'node:tty';
import { printable } from '../../common/text.js';
import type { BuildOptions, BuildStep } from '../../index.js';

const HARMLESS = new RegExp(`(${'\x1b'}\\[[\\d;]*[mK]|[\\t\\r\\n])`);

const labelOf = ({ stage, platform }: BuildStep): string => `[${platform ? `${platform} ` : ''}${stage}]`;

/** Stages run side by side, so a line says whose output follows whenever that changes. */
export function stepShowers(): Pick<BuildOptions, 'onStep' | 'onOutput'> {
  const decoders = new WeakMap<BuildStep, Record<'stdout' | 'stderr', StringDecoder>>();
  let [speaker, isLineOpen] = ['', false];
  const line = (text: string): void => {
    process.stderr.write(`${isLineOpen ? '\n' : ''}${text}\n`);
    isLineOpen = false;
  };
  return {
    onStep(step) {
      speaker = labelOf(step);
      line(
        step.cached
          ? '--> Using cache'
          : `${speaker} STEP ${step.number}/${step.total}: ${printable(step.instruction)}`,
      );
    },
    onOutput(chunk, stream, step) {
      if (speaker !== labelOf(step)) line(`${labelOf(step)} step ${step.number} prints:`);
      [speaker, isLineOpen] = [labelOf(step), chunk.at(-1) !== 0x0a];
      if (!isatty(2)) return void process.stderr.write(chunk);
      // A terminal is given colours and line ends, and no other control.
      const own = decoders.get(step) ?? { stdout: new StringDecoder(), stderr: new StringDecoder() };
      decoders.set(step, own);
      const parts = own[stream].write(chunk).split(HARMLESS);
      process.stderr.write(parts.map((part, at) => (at % 2 ? part : printable(part))).join(''));
    },
  };
}
