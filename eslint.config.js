import js from '@eslint/js';
import { createTypeScriptImportResolver } from 'eslint-import-resolver-typescript';
import importX from 'eslint-plugin-import-x';
import globals from 'globals';
import ts from 'typescript-eslint';
import { droppedErrors } from './scripts/dropped-errors.js';
import { floors } from './scripts/floors.js';

const CROWDED = [
  ':not(ForStatement) > SequenceExpression',
  'VariableDeclarator[id.type="ArrayPattern"] > ArrayExpression.init:not(:has(> SpreadElement))',
  'AssignmentExpression[left.type="ArrayPattern"] > ArrayExpression.right:not(:has(> SpreadElement))',
  'ObjectExpression > SpreadElement > ObjectExpression',
].map((selector) => ({ selector, message: 'Write one statement on a line.' }));

export default ts.config(
  { ignores: ['dist'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': 'error', 'no-restricted-syntax': ['error', ...CROWDED] },
  },
  {
    files: ['**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { 'import-x': importX, layout: { rules: { floors } } },
    settings: {
      'import-x/extensions': ['.ts'],
      'import-x/parsers': { '@typescript-eslint/parser': ['.ts'] },
      'import-x/resolver-next': [createTypeScriptImportResolver()],
    },
    rules: {
      'import-x/no-cycle': ['error', { ignoreExternal: true }],
      'layout/floors': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // `async` without `await` is how a device turns a throw into a rejection.
      '@typescript-eslint/require-await': 'off',
    },
  },
  {
    files: ['**/*.ts'],
    plugins: { errors: { rules: { dropped: droppedErrors } } },
    rules: { 'errors/dropped': 'error' },
  },
  {
    files: ['conf/**/*.ts', 'selectors/**/*.ts'],
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ group: ['node:*'], message: 'This folder is pure.' }] }],
    },
  },
);
