// For `node --require`: the process runs as if the addon had never been compiled.
const { dlopen } = process;
process.dlopen = (module, file, ...rest) => {
  if (file.endsWith('dmstack.node')) throw new Error('the addon is hidden');
  return dlopen(module, file, ...rest);
};
