/* What each package's index.ts exports, as the compiler sees it and as Node does. */
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '@flowprism/lab';
import ts from 'typescript';
import type { Release } from '../release.ts';
import { arities, Facts } from './facts.ts';

const HIDDEN = ts.ModifierFlags.Private | ts.ModifierFlags.Protected;

class Reader {
  readonly #checker: ts.TypeChecker;

  constructor(
    private readonly facts: Facts,
    private readonly program: ts.Program,
  ) {
    this.#checker = program.getTypeChecker();
  }

  addModule(name: string, file: string): void {
    const checker = this.#checker;
    const module = checker.getSymbolAtLocation(this.program.getSourceFile(file));
    for (const exported of checker.getExportsOfModule(module)) {
      const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
      const subject = `${name} ${exported.name}`;
      if (symbol.flags & ts.SymbolFlags.Value) this.#add(subject, checker.getTypeOfSymbol(symbol));
      if (!(symbol.flags & ts.SymbolFlags.Type)) continue;
      const type = checker.getDeclaredTypeOfSymbol(symbol);
      this.facts.add(subject, 'a type');
      this.#add(symbol.flags & ts.SymbolFlags.Value ? `${subject} instance` : subject, type);
      // The running proxy's class is not exported, but `serve` hands it out.
      const proxy = subject === 'proxy Service' && type.getProperty('proxy');
      if (proxy) this.#add(`${subject}.proxy`, checker.getTypeOfSymbol(proxy));
    }
  }

  /** A type's calls, its public members with their calls, and the words of a union. */
  #add(subject: string, type: ts.Type): void {
    this.#addCalls(subject, type);
    for (const each of type.isUnion() ? type.types : [type]) {
      if (type.isUnion() && each.isStringLiteral()) this.facts.add(subject, `value ${each.value}`);
      for (const member of this.#members(each)) {
        this.facts.add(subject, `.${member.name}`);
        this.#addCalls(`${subject}.${member.name}`, this.#checker.getTypeOfSymbol(member));
      }
    }
  }

  #addCalls(subject: string, type: ts.Type): void {
    const checker = this.#checker;
    const given = checker.getNonNullableType(type);
    for (const signature of [...given.getCallSignatures(), ...given.getConstructSignatures()]) {
      const { declaration, parameters } = signature;
      if (declaration && ts.getCombinedModifierFlags(declaration) & HIDDEN) continue;
      const needed = parameters.filter(
        ({ valueDeclaration: node }) =>
          !(node && ts.isParameter(node) && (node.dotDotDotToken || checker.isOptionalParameter(node))),
      );
      this.facts.add(`${subject}()`, ...arities(needed.length, parameters.length));
      parameters.forEach((parameter, index) => {
        for (const { name } of this.#options(checker.getTypeOfSymbol(parameter)))
          this.facts.add(`${subject}()`, `option .${name} of argument ${index + 1}`);
      });
    }
  }

  /** The keys of an argument that a caller may give or leave out. */
  #options(type: ts.Type): ts.Symbol[] {
    const given = this.#checker.getNonNullableType(type);
    if (given.isClass() || given.isUnion()) return [];
    return this.#members(given).filter(({ flags }) => flags & ts.SymbolFlags.Optional);
  }

  /** Those that the project declares, and not Node or the language. */
  #members(type: ts.Type): ts.Symbol[] {
    if (this.#checker.isArrayLikeType(type)) return [];
    return type.getProperties().filter(({ name, declarations: [node] = [] }) => {
      if (/^(#|__[#@]|prototype$|\d)/.test(name)) return false;
      if (!node) return true;
      return (
        !node.getSourceFile().fileName.includes('/node_modules/') &&
        !(ts.getCombinedModifierFlags(node) & HIDDEN)
      );
    });
  }
}

export async function exportsOf({ root }: Release): Promise<Facts> {
  const indexOf = (name: string) => join(root, 'packages', name, 'src/index.ts');
  const names = readdirSync(join(root, 'packages')).filter((name) => existsSync(indexOf(name)));
  const list = `for (const file of process.argv.slice(1)) console.log(Object.keys(await import(file)).join(' '));`;
  const loaded = run(
    [process.execPath, '--import=tsx', '--input-type=module', '-e', list, ...names.map(indexOf)],
    {
      cwd: root,
      timeoutMs: 200_000,
    },
  );

  const facts = new Facts();
  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, root);
  const reader = new Reader(
    facts,
    ts.createProgram(names.map(indexOf), { ...options, typeRoots: [join(root, 'node_modules/@types')] }),
  );
  for (const name of names) reader.addModule(name, indexOf(name));
  (await loaded)
    .trim()
    .split('\n')
    .forEach((line, index) => {
      for (const value of line.split(' ')) facts.add(`${names[index]} ${value}`, 'a value at run time');
    });
  return facts;
}
