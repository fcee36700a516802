import { run } from '@flowprism/lab';
import type { ProxyProcess } from '@flowprism/lab';
import { chromium } from 'playwright-core';
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';

export async function launch(): Promise<Browser> {
  const executablePath = (await run(['sh', '-c', 'command -v chromium'])).trim();
  // Only loopback resolves, so neither a page nor the browser itself can reach further.
  const args = ['--disable-gpu', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'];
  return chromium.launch({ executablePath, args });
}

/** A tab that has signed in, by keyboard. `trouble` gathers script errors and requests to anywhere else. */
export async function signIn(
  browser: Browser,
  proxy: ProxyProcess,
  token: string,
  options: BrowserContextOptions = {},
) {
  const page = await browser.newPage({ viewport: { width: 1360, height: 900 }, ...options });
  const trouble: string[] = [];
  page.setDefaultTimeout(60_000);
  page.on('pageerror', (error) => trouble.push(String(error.stack)));
  page.on('console', (line) => /Content Security Policy/i.test(line.text()) && trouble.push(line.text()));
  page.on('request', (request) => request.url().startsWith(proxy.url) || trouble.push(request.url()));
  await page.goto(proxy.url);
  await page.locator('input:focus').waitFor();
  await page.keyboard.insertText(token);
  await page.keyboard.press('Enter');
  return { page, trouble };
}

/** Keeps the page's requests for `url` waiting until the function that it returns is called. */
export async function holdBack(page: Page, url: string): Promise<() => void> {
  let release = () => {};
  const released = new Promise<void>((resolve) => (release = resolve));
  await page.route(url, async (route) => {
    await released;
    await route.continue();
  });
  return release;
}
