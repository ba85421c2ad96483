// What overmount exports of running commands.
export type { Capabilities } from './capabilities.js';
export type { BindMount, RuntimeSpecMount, TmpfsMount } from './mounts/extra-mounts.js';
export type { CommandOptions, RunOptions, RuntimeSpecOptions, SpawnOptions } from './options.js';
export type { CommandExit, RunningCommand, RunResult } from './results.js';
export type { RuntimeSpec } from './spec.js';
export type { TerminalSize } from './supervision/command-streams.js';
