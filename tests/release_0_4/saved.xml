<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" xmlns:distrib="http://www.sbml.org/sbml/level3/version1/distrib/version1" distrib:required="true">
  <model id="model" name="model" substanceUnits="item" extentUnits="item">
    <listOfCompartments>
      <compartment id="default_compartment" size="1" spatialDimensions="3" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="P" compartment="default_compartment" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Q" compartment="default_compartment" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k" value="3.0" constant="false"/>
      <parameter id="size" value="1.0" constant="false"/>
      <parameter id="light" constant="false"/>
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="light">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><piecewise><piece><cn>2.0</cn><apply><lt/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><cn>3.0</cn></apply></piece><piece><cn>0.25</cn><apply><lt/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><cn>7.5</cn></apply></piece><otherwise><cn>1.5</cn></otherwise></piecewise></math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="burst" name="burst" reversible="false">
        <listOfProducts>
          <speciesReference species="P" stoichiometry="3" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>k</ci><ci>light</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="lose" name="lose" reversible="false">
        <listOfReactants>
          <speciesReference species="P" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><ci>P</ci><ci>size</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="feed" name="feed" reversible="false">
        <listOfProducts>
          <speciesReference species="Q" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><cn>9.0</cn></math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
    <listOfEvents>
      <event id="divide" name="divide" useValuesFromTriggerTime="true">
        <trigger initialValue="false" persistent="true">
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><eq/><apply><plus/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><apply><minus/><apply><times/><cn>2.0</cn><apply><floor/><apply><divide/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><cn>2.0</cn></apply></apply></apply></apply></apply><cn>0.0</cn></apply></math>
        </trigger>
        <listOfEventAssignments>
          <eventAssignment variable="P">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/binomial">binomial</csymbol><ci>P</ci><cn>0.5</cn></apply></math>
          </eventAssignment>
          <eventAssignment variable="Q">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/binomial">binomial</csymbol><apply><plus/><ci>Q</ci><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/poisson">poisson</csymbol><cn>400000.0</cn></apply></apply><cn>0.7</cn></apply><apply><floor/><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/exponential">exponential</csymbol><apply><times/><cn>2.0</cn><apply><arctanh/><apply><divide/><cn>1.0</cn><apply><plus/><apply><times/><cn>2.0</cn><cn>30000.0</cn></apply><cn>1.0</cn></apply></apply></apply></apply></apply></apply></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
      <event id="vary" name="vary" useValuesFromTriggerTime="true">
        <trigger initialValue="false" persistent="true">
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><gt/><ci>P</ci><cn>12.0</cn></apply></math>
        </trigger>
        <listOfEventAssignments>
          <eventAssignment variable="size">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/uniform">uniform</csymbol><cn>1.0</cn><cn>2.0</cn></apply><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/gamma">gamma</csymbol><cn>2.0</cn><cn>0.1</cn></apply></apply></math>
          </eventAssignment>
          <eventAssignment variable="k">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/lognormal">lognormal</csymbol><cn>1.0</cn><cn>0.2</cn></apply><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/exponential">exponential</csymbol><cn>3.0</cn></apply></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
      <event id="nudge" name="nudge" useValuesFromTriggerTime="true">
        <trigger initialValue="false" persistent="true">
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><geq/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><cn>4.0</cn></apply></math>
        </trigger>
        <listOfEventAssignments>
          <eventAssignment variable="P">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>P</ci><apply><floor/><apply><abs/><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/normal">normal</csymbol><cn>0.0</cn><cn>9.0</cn></apply></apply></apply><apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/poisson">poisson</csymbol><cn>300.0</cn></apply></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
    </listOfEvents>
  </model>
</sbml>
