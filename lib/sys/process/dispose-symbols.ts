// Every entry point imports this first. Node 20 and 22 add these symbols to the main realm only, and Jest before 30 does
// not copy them to its own. Where they exist, as in any ordinary process, nothing changes.
for (const name of ['dispose', 'asyncDispose'] as const) {
  if (!Symbol[name]) Object.defineProperty(Symbol, name, { value: Symbol.for(`nodejs.${name}`) });
}
