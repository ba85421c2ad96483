// What overmount exports of running commands.
export type { Capabilities } from './capabilities.js';
export type { CommandExit, RunningCommand, RunResult } from './command-results.js';
export type { BindMount, RuntimeSpecMount, TmpfsMount } from './extra-mounts.js';
export type { CommandOptions, RunOptions, RuntimeSpecOptions, SpawnOptions } from './options.js';
export type { RuntimeSpec } from './runtime-spec.js';
export type { TerminalSize } from './supervision/command-streams.js';
