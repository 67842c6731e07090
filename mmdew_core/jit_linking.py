"""Has a kernel optimised once, as a whole.

Left alone, Numba optimises each helper and turns it into machine code, and does both again in each of its callers.
That takes far longer, and loops are unrolled before their lengths are known.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A helper's code, which is only ever linked into kernels."""

    @property
    def codegen(self) -> "_Part":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Numba asks this of the code generator, for code that Python calls."""

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        # A private function can lose the arguments that it does not use, and a tuple of arrays makes dozens.
        # It then needs a name of its own: the linker would hand it to any later code that has the original.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage, function.name = "internal", f"{function.name}.private"
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    library: type[Any]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class PartCompiler(_Compiler):
    library = _Part


class KernelCompiler(_Compiler):
    library = _Whole
