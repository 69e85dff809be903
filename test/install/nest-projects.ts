// The settings with which `nest new` starts a project, for each major version of Nest. The linters, the HTTP server
// and the CLI itself are left out, since they take long to install and never load this library.

const JEST = {
  moduleFileExtensions: ['js', 'json', 'ts'],
  rootDir: 'src',
  testRegex: '.*\\.spec\\.ts$',
  transform: { '^.+\\.(t|j)s$': 'ts-jest' },
  testEnvironment: 'node',
};

const COMPILER = {
  declaration: true,
  emitDecoratorMetadata: true,
  experimentalDecorators: true,
  allowSyntheticDefaultImports: true,
  skipLibCheck: true,
  outDir: './dist',
};
const NODE_NEXT = { module: 'nodenext', target: 'ES2023', esModuleInterop: true, isolatedModules: true };

const VERSIONS = {
  10: { typescript: 5, jest: 29, node: 20, compiler: { module: 'commonjs', target: 'ES2021' } },
  11: { typescript: 5, jest: 30, node: 24, compiler: { ...NODE_NEXT, strictNullChecks: true } },
  12: {
    typescript: 6,
    jest: 30,
    node: 24,
    compiler: { ...NODE_NEXT, strict: true, rootDir: './src', types: ['node', 'jest'] },
    // A project adds this to build with SWC.
    tools: { '@swc/core': '^1' },
  },
};

/** The contents of a new project's JSON files, by their names. */
export function nestProject(nest) {
  const { typescript, jest, node, compiler, tools } = VERSIONS[nest];
  return {
    'package.json': {
      private: true,
      dependencies: {
        '@nestjs/common': `^${nest}`,
        '@nestjs/core': `^${nest}`,
        'reflect-metadata': '^0.2',
        rxjs: '^7',
      },
      devDependencies: {
        '@nestjs/testing': `^${nest}`,
        '@types/jest': `^${jest}`,
        '@types/node': `^${node}`,
        jest: `^${jest}`,
        'ts-jest': '^29',
        typescript: `^${typescript}`,
        ...tools,
      },
      jest: JEST,
    },
    'tsconfig.json': { compilerOptions: { ...COMPILER, ...compiler } },
    'tsconfig.build.json': { extends: './tsconfig.json', exclude: ['node_modules', 'dist', '**/*spec.ts'] },
  };
}
